"""How long work is configured, cached, checkpointed, shared between hosts and shown."""
