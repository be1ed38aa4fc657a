"""Times and memory, against peers and earlier releases that are measured in the same run."""
