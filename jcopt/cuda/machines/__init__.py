"""What compiles and launches a kernel: a GPU, or the emulator."""
