"""The machine and the process: files, threads, memory, signals, workers, compiling and progress."""
