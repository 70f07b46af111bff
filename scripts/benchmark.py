"""Measures jcopt beside its peers: `python scripts/benchmark.py --help`."""

if __name__ == "__main__":
    # Imported here because each measuring process loads this file again, and must start empty.
    from benchmarks.cli import main

    main()
