"""Running PTX in GPGPU-Sim, on a V100 scaled to a sixteenth. docs/gpu-speed.md has the method and the settings."""
