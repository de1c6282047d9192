# Read by Zensical, which `make docs` runs.
site_name: mpsepi
site_description: Forecasts, inference and decisions for epidemics on contact networks, with a stated error
use_directory_urls: false  # So that site/index.html opens from the disk.
exclude_docs: "*.py*"
extra_css: [manual.css]

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - docs.mathml:MathML
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_attribute_values: false
            show_if_no_docstring: true
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_", "!^(formula|holding|is_idle)$"]  # The second are for building terms.

nav:
  - Overview: index.md
  - Start: [tutorial.md, choosing.md, hong_kong.md]
  - Input: [files.md, models.md, timing.md, scenarios.md]
  - Questions: [results.md, evidence.md, fitting.md, decisions.md, correlations.md, longrun.md]
  - Running it: [command.md, report.md, saved.md, sweeps.md]
  - Trusting it: [accuracy.md, limits.md, performance.md]
  - How it works: [method.md, sampler.md, mcmc.md, closures.md, theory.md]
  - Reference: [glossary.md, api.md, architecture.md]
