format: jb-book
root: index
parts:
  - caption: Case studies
    chapters:
      - file: chapters/georgia
      - file: chapters/michigan
      - file: chapters/crashes
  - caption: Evidence
    chapters:
      - file: scorecard
      - file: data
  - caption: Manual
    chapters:
      - file: commands
      - file: models
      - file: architecture
      - file: references
