import sys

from hf_ocrpost.cli import main

if __name__ == "__main__":
    sys.exit(main())
