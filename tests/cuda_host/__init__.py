"""Running the CUDA backend with no GPU: its source built for the host, and a stand-in for CuPy that launches that."""
