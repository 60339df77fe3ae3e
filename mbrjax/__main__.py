"""`python -m mbrjax` is the `mbrjax` command."""

from mbrjax.cli.main import main

raise SystemExit(main())
