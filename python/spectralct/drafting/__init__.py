"""From a scanner's files to a first scan description."""
