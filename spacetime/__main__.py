import sys

from spacetime.cli.main import main

sys.exit(main())
