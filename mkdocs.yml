site_name: torchmaxmod
theme: readthedocs
nav:
  - index.md
  - gallery.md
  - Tutorials:
      - tutorials/dose_response.md
      - tutorials/credit.md
      - tutorials/growth_chart.md
      - tutorials/claims.md
      - tutorials/simulator.md
      - tutorials/epidemic.md
      - tutorials/concave_objective.md
      - tutorials/monotone_cost.md
      - tutorials/epochs_as_fidelity.md
      - tutorials/active_learning.md
      - tutorials/tuning_with_ax.md
      - tutorials/demand.md
      - tutorials/conditional_distribution.md
      - tutorials/deep_kernel.md
  - botorch.md
  - training.md
  - layers.md
  - devices.md
  - constraints.md
  - fitting.md
  - curves.md
  - questions.md
  - tables.md
  - families.md
  - noise.md
  - dependence.md
  - method.md
  - uncertainty.md
  - saving.md
  - limits.md
  - benchmarks.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
