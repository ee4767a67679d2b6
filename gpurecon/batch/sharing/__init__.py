"""One scan on many workers. Dask starts and watches them, and images travel straight from worker to worker."""
