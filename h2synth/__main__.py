import sys

from h2synth.cli import main

if __name__ == "__main__":
    sys.exit(main())
