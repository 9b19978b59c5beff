site_name: bis
site_description: A soil information system on PostGIS
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_signature_annotations: true
            separate_signature: true
            show_source: false
nav:
  - Start:
      - index.md
      - installing.md
      - tutorial.md
      - page.md
      - comparison.md
  - Get data in:
      - loading.md
      - samples.md
      - describing.md
      - checking.md
      - correcting.md
  - Get answers:
      - maps.md
      - depth-and-time.md
      - decisions.md
      - calculating.md
      - sampling.md
      - estimates.md
      - peat.md
      - farm.md
      - legends.md
      - disaggregation.md
      - stocks.md
      - monitoring.md
      - carbon.md
      - spectra.md
  - Keep and share them:
      - provenance.md
      - cookbook.md
      - exchange.md
      - interfaces.md
      - operating.md
      - backups.md
  - Understand:
      - glossary.md
      - methods.md
      - uncertainty.md
      - calibration.md
      - performance.md
      - architecture.md
      - developing.md
  - Look up:
      - reference/commands.md
      - reference/job-keys.md
      - reference/schema.md
      - reference/units.md
      - rules/files.md
      - rules/findings.md
      - rules/corrections.md
      - rules/maps.md
      - rules/estimates.md
      - rules/carbon.md
      - rules/exchange.md
      - rules/operating.md
      - python.md
      - changelog.md
      - upgrading.md
