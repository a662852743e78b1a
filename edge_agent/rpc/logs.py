"""What both ends of a pull of logs say alike."""

FIRST_RELEASE = "it runs the first release, which keeps no sample log"
