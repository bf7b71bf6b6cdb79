format: jb-book
root: book/index
parts:
  # Each part is four lines or more; remove the comment signs once its first page exists.
  # - caption: I. The geometry of quasi-cycles
  #   numbered: 1
  #   chapters:
  #     - file: book/geometry/...
  # - caption: II. Beyond diagonal noise
  #   numbered: 1
  #   chapters:
  #     - file: book/diagonal/...
  # - caption: III. Phase diffusion
  #   numbered: 1
  #   chapters:
  #     - file: book/phase/...
  - caption: IV. Environmental noise
    numbered: 1
    chapters:
      - file: book/environment/stability
      - file: book/environment/fluctuations
      - file: book/environment/correlation
  - caption: V. Observability
    numbered: 1
    chapters:
      - file: book/observability/fold
      - file: book/observability/variance
      - file: book/observability/coefficients
  # - caption: The library
  #   numbered: 1
  #   chapters:
  #     - file: book/manual/...
  - caption: Reference
    chapters:
      - file: book/ledger
      - file: book/manual/api
      - file: book/manual/citing
      - file: book/references
