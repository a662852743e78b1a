"""`python -m freshedge`."""

from freshedge.cli import main

if __name__ == "__main__":
    main()
