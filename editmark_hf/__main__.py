"""`python -m editmark_hf`, which is also what `accelerate launch -m editmark_hf` runs."""

import sys

from .cli import main

sys.exit(main())
