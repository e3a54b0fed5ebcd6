site_name: firecardiac
site_description: Cardiac electromechanics on Firedrake and PETSc
strict: true
# So that the pages also open from the folder, without a server.
use_directory_urls: false
hooks:
  - scripts/typeset.py

theme:
  name: material
  # The site loads nothing from the internet.
  font: false
  palette:
    primary: red
  features:
    - content.code.copy
    - navigation.footer
    - search.highlight
extra_css:
  - style.css

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as on GitHub.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Home: index.md
  - Gallery: gallery.md
  - Tutorials:
      - tutorials/run-a-demo.md
      - tutorials/solver-experiment.md
      - tutorials/cluster-job.md
      - tutorials/own-mesh-and-material.md
      - tutorials/own-preconditioner.md
  - How-to guides:
      - how-to/install.md
      - how-to/restart.md
      - how-to/large-runs.md
      - how-to/check-accuracy.md
      - how-to/python.md
      - how-to/meshes.md
      - how-to/segmentations.md
      - how-to/boundary-conditions.md
      - how-to/schur-approximation.md
      - how-to/heartbeat.md
      - how-to/calibrate.md
      - how-to/conduction-velocity.md
      - how-to/ionic-models.md
      - how-to/tissue-models.md
      - how-to/purkinje.md
      - how-to/ecg.md
      - how-to/fields.md
      - how-to/gradients.md
      - how-to/fit.md
      - how-to/own-models.md
  - Theory:
      - theory/mechanics.md
      - theory/electrophysiology.md
      - theory/contraction.md
      - theory/circulation.md
      - theory/solvers.md
      - theory/anatomy.md
      - theory/ecg.md
      - theory/adjoints.md
      - theory/corrections.md
  - Reference:
      - reference/case.md
      - reference/command-line.md
      - reference/models.md
      - reference/presets.md
      - reference/mesh-formats.md
      - reference/output.md
      - reference/sites.md
      - reference/python.md
      - reference/compatibility.md
  - Validation:
      - validation/verification.md
      - validation/coarse-meshes.md
      - validation/paper.md
      - validation/heart.md
      - validation/ecg.md
      - validation/patients.md
      - validation/fits.md
      - validation/performance.md
  - For developers:
      - architecture.md
      - development.md
