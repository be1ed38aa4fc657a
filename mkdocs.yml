site_name: bayescred
site_description: Bayesian credibility in Python
theme:
  name: readthedocs
  highlightjs: false
extra_css: [output.css]
hooks: [.ci/run_examples.py]
nav:
  - Start here:
      - Welcome: index.md
      - credibility.md
      - Tutorial: tutorial.md
      - choosing.md
  - How to:
      - fleet.md
      - postcodes.md
      - curves.md
      - screening.md
      - money.md
      - large-losses.md
      - own-tariff.md
      - next-year.md
      - premiums.md
      - explaining.md
      - audit.md
      - comparison.md
      - workflow.md
  - Your data:
      - reading.md
      - joining.md
      - data.md
      - periods.md
      - formulas.md
      - files.md
  - Reference:
      - count-models.md
      - amount-models.md
      - tomberlin.md
      - regression.md
      - sampling.md
      - plots.md
      - glossary.md
      - actuar.md
      - lme4.md
      - api.md
      - architecture.md
      - citations.md
  - Evidence:
      - performance.md
      - studies.md
      - level-accuracy.md
      - curve-accuracy.md
      - departures.md
markdown_extensions: [tables, fenced_code, toc]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            heading_level: 3
