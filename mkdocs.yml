site_name: tdkeras
site_description: Partial integro-differential equations with jumps, by temporal-difference learning
strict: true
use_directory_urls: false # so that the built pages open from a folder
exclude_docs: |
  tools/
  __pycache__/
watch: [README.md, tdkeras]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes]
extra_css: [site.css]

hooks: [docs/tools/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that a repository's viewer gives, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - tutorial.md
  - Examples:
      - examples/README.md
      - examples/batteries.md
      - examples/power_plant.md
      - examples/inventory.md
      - examples/liquidation.md
      - examples/hedge.md
      - examples/growth.md
      - examples/greeks.md
      - examples/asian.md
      - examples/volatility_table.md
      - examples/autocallable.md
      - examples/calibration.md
      - examples/regimes.md
      - examples/portfolio.md
      - examples/market_maker.md
      - examples/server.md
      - examples/reaction_diffusion.md
      - examples/inside_keras.md
  - Stating a problem:
      - equation.md
      - measures.md
      - contracts.md
      - families.md
      - control.md
      - interventions.md
      - horizon.md
      - reflection.md
  - Using a solution:
      - accuracy.md
      - backtests.md
      - symptoms.md
      - serving.md
      - command-line.md
      - scaling.md
  - Method and evidence:
      - method.md
      - benchmarks.md
      - paper.md
  - API:
      - api.md
      - reference.md
  - contributing.md
