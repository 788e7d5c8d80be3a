site_name: dilated-jax
site_dir: out/site
use_directory_urls: false  # so that the pages also open as plain files
strict: true
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn, absolute_links: warn }
exclude_docs: site/*.py*
not_in_nav: source/
hooks: [docs/site/pages.py]
watch: [README.md, dilated_jax]
extra_css: [site/style.css]

nav:
  - Home: index.md
  - Tour: tour.md
  - Guides:
      - experiments.md
      - mdps.md
      - scaling.md
      - python.md
      - environments.md
      - your-own.md
      - long-runs.md
      - accelerators.md
  - Learners:
      - algorithms.md
      - watchful.md
      - holding.md
      - predictive.md
      - linear-predictive.md
  - Results:
      - study.md
      - performance.md
  - Reference:
      - reference/running.md
      - reference/results.md
      - reference/stepping.md
      - reference/mdps.md
      - reference/formats.md
      - reference/adversaries.md
      - reference/learners.md
      - reference/interfaces.md
      - reference/kernels.md
      - reference/commands.md
      - reference/paper.md
  - Development:
      - development.md

theme:
  name: material
  font: false  # the site fetches nothing
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            filters: ["!^_"]
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
