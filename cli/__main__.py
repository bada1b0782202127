"""`python -m gridmargin.cli`"""

from gridmargin.cli.entry import main

if __name__ == "__main__":
    main()
