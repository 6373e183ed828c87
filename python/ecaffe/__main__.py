import sys

from ecaffe.cli import main

sys.exit(main())
