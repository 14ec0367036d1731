site_name: cifair-reg
use_directory_urls: false  # so that the pages open from disk
theme: {name: readthedocs, highlightjs: false, navigation_depth: 2}
extra_css: [site.css]
hooks: [docs/hooks.py]
exclude_docs: "hooks.py\n__pycache__/"
not_in_nav: /results/
validation: {omitted_files: warn, unrecognized_links: warn, absolute_links: warn, anchors: warn}
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_", "!^(on_|setup$|configure_|extra_repr$|[gs]et_extra_state$)"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - How-to guides: [budget.md, lightning.md, fine-tuning.md, lender.md, pay.md, repair.md, weights.md, large.md]
  - Explanation: [choosing.md, like-for-like.md, verdict.md, graphs.md, method.md, benchmarks.md, measurements.md, paper.md]
  - Reference:
      - command.md
      - data.md
      - penalty.md
      - glossary.md
      - notices.md
      - api/cifair_reg.md
      - api/graphs.md
      - api/datamodules.md
      - api/lightning_modules.md
      - api/cifair_cli.md
      - architecture.md
