# Zensical's settings, in the format of MkDocs. `make docs` builds from a copy that stage.py makes.
site_name: irjax
site_description: Derivative-free minimisation in JAX that spends precision only where it pays
use_directory_urls: false  # So that the site also opens from a folder.

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: deep purple
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: deep purple

markdown_extensions:
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # The public calls get their signatures when they are imported.
            force_inspection: true
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            heading_level: 3
            line_length: 88
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Getting started:
      - Examples by job: examples.md
      - Choosing levels: levels.md
      - Residuals and gradients: residuals-and-gradients.md
      - Tuning hyperparameters: tuning.md
      - Recipes: recipes.md
      - Coming from SciPy or Optuna: coming-from.md
  - Guides:
      - Choosing a method: methods.md
      - Constraints: constraints.md
      - Monte Carlo and training: objectives.md
      - Error bars: error-bars.md
      - Noise at every call: noise.md
      - Outside simulators: simulators.md
      - Inside JAX programs: jax.md
      - Studies and devices: studies.md
      - Long runs: long-runs.md
      - Your own loop: own-loop.md
  - Benchmarks:
      - Overview: benchmarks.md
      - Simulations: benchmarks/simulations.md
      - Fits: benchmarks/fits.md
      - Designs under limits: benchmarks/limits.md
      - Monte Carlo and noise: benchmarks/noise.md
      - Tuning: benchmarks/tuning.md
      - Waiting for workers: benchmarks/workers.md
      - Can success be trusted?: benchmarks/trust.md
      - Speed and memory: benchmarks/speed.md
  - Look-up:
      - Reference: api.md
      - The algorithm: algorithm.md
      - Upgrading: upgrading.md
      - A map of the code: code-map.md
      - Contributing: contributing.md
