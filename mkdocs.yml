# Read by Zensical, which `make docs` runs.
site_name: mpsepi
site_description: Stochastic epidemics on networks by matrix product states, with a controlled error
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
  - tutorial.md
  - Methods: [choosing.md, trees.md, sampler.md, mcmc.md]
  - The three uses: [large.md, correlations.md, evidence.md, fitting.md, decisions.md, hong_kong.md]
  - Asking: [models.md, timing.md, files.md, scenarios.md, command.md, sweeps.md, eon.md]
  - Answers: [results.md, observables.md, report.md, saved.md, notebooks.md, longrun.md, closures.md]
  - Background: [method.md, accuracy.md, bond.md, theory.md, limits.md, performance.md, architecture.md]
  - glossary.md
  - api.md
