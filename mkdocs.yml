site_name: jaxdpm
strict: true
use_directory_urls: false  # so that site/index.html opens without a server
exclude_docs: "*.py*"

theme:
  name: material
  font: false  # the default fonts come from another host
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Tutorials: [tutorials/sweep.md, tutorials/layer.md, tutorials/method.md, tutorials/budget.md, tutorials/cvxpy.md]
  - Guides: [modelling.md, coupling.md, channels.md, cvxpy.md, choosing.md, sweeps.md, gradients.md, extending.md, scaling.md, processes.md, command.md, files.md]
  - Background: [method.md, adaptive.md, centralized.md, optimality.md, paper.md, performance.md]
  - api.md
  - architecture.md

validation:
  nav: { omitted_files: warn }
  links: { anchors: warn, unrecognized_links: warn }

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            extensions: [docs/signatures.py]
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
