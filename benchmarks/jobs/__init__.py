"""What the speed benchmarks run in processes of their own, so that memory and caches are apart."""
