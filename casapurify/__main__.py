"""python -m casapurify"""

import sys

from casapurify.interface.command_line import main

sys.exit(main())
