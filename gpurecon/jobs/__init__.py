"""From a job's description to files read and a result written."""
