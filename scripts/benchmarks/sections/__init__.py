"""Each section has `measure(bench)`, which gathers its cells, and `report(cells, out)`, which returns Markdown."""
