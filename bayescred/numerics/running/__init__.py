"""Where and how work runs: threads, clusters, caches and progress."""
