"""Files. No layer beneath this one knows that they exist."""
