format: jb-book
root: index
parts:
  - caption: Case studies
    chapters:
      - file: chapters/georgia
      - file: chapters/michigan
      - file: chapters/crashes
      - file: chapters/kriging
      - file: chapters/spacetime
  - caption: Your own data
    chapters:
      - file: your-data
      - file: chapters/own_areas
      - file: chapters/own_points
      - file: files
  - caption: Evidence
    chapters:
      - file: scorecard
      - file: data
  - caption: Manual
    chapters:
      - file: commands
      - file: models
      - file: points
      - file: studies
      - file: architecture
      - file: references
