site_name: tensir-jax
site_description: Exact, differentiable likelihoods for continuous-time Markov chains, in JAX
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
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
            members_order: source
            filters: ["!^_", "!^tree_"]
nav:
  - Tutorials:
      - A first fit: index.md
      - From your data to a call: choosing.md
      - The reproduction number: reproduction-number.md
  - Guides:
      - Writing a model: models.md
      - Data files: data-files.md
      - Exact counts: likelihoods.md
      - Noisy observation: observation.md
      - Reported cases in a large population: reported-cases.md
      - "Many compartments: guided particles": particles.md
      - The start: starts.md
      - Rates that change: changing-rates.md
      - Snapshots of many cells: snapshots.md
      - Tumours and neurons: binary-networks.md
      - "Many variables: low rank": low-rank.md
      - Fitting and sampling: inference.md
      - Forecasts and checks: forecasts.md
      - Distributions and paths: dynamics.md
      - Inside JAX: jax.md
      - Devices: devices.md
  - Methods:
      - Accuracy and error bounds: accuracy.md
      - Inside the fit and the sampler: search.md
      - Performance: performance.md
      - Sizing a job: sizing.md
      - The paper and the code: paper.md
  - Reference:
      - Command line: command-line.md
      - API reference: api.md
      - Architecture: architecture.md
