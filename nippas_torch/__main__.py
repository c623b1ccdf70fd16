import sys

from nippas_torch._cli.main import main

sys.exit(main())
