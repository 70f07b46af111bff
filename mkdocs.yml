site_name: jcopt
site_description: Constrained global optimisation in JAX, for hundreds of seeds in one call
strict: true
use_directory_urls: false # so that the site can be read from a folder, with no server

theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the web

# A page that is not listed here is added at the end, by the hook.
nav:
  - Home: index.md
  - Guide:
      - Tutorial: tutorial.md
      - choosing.md
      - explain.md
      - fits.md
      - pareto.md
      - black-boxes.md
      - designs.md
      - noise.md
      - campaigns.md
      - scipy.md
      - batches.md
      - large-problems.md
      - compiling.md
      - gpus.md
      - hardware.md
      - Your own algorithm: custom-algorithms.md
      - comparing.md
      - faq.md
  - Gallery: gallery/index.md
  - Solvers:
      - The default solver: hybrid.md
      - algorithms.md
  - Benchmarks:
      - problems.md
      - CEC 2020: cec2020.md
      - reports.md
      - performance.md
      - reproduction.md
  - Reference:
      - Rules, limits and formats: api.md
      - jcopt: reference/jcopt.md
      - jcopt.scipy: reference/scipy.md
      - jcopt.problems: reference/problems.md
      - jcopt.report: reference/report.md
      - Operators and rankings: reference/building-blocks.md
      - architecture.md

not_in_nav: |
  /repository/
  /gallery/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [scripts/manual_hooks.py]

markdown_extensions:
  - pymdownx.escapeall # the generated tables escape more characters than Python-Markdown knows
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false } # one entry may cover several
            filters: ["!^_", "!^tree_(un)?flatten$"]
            inherited_members: [log, failures, first_failure]
            separate_signature: true
            merge_init_into_class: true
            show_root_toc_entry: false
            show_source: false
