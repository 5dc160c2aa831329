import sys

from gptq2d_quant.cli import main

sys.exit(main())
