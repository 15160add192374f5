"""`python -m grfmpi` is the `grfmpi` command."""

import sys

from grfmpi.cli.main import main

sys.exit(main())
