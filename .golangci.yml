version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - errorlint
    - exhaustive
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    exhaustive:
      default-signifies-exhaustive: true
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # bodyclose takes a failsafe-go policy, whose type argument is a response, for one.
      - path: (^|/)limits/(clients|peers|limits_test)\.go$
        linters: [bodyclose]
formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/sluice-actors/sluice
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
