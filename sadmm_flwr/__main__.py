import sys

from sadmm_flwr.cli.main import main

sys.exit(main())
