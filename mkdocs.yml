site_name: casa_dobclean
site_description: DoB-CLEAN imaging of radio interferometer data, as the CASA task tdobclean
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false # so that the built site can be read from disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Start:
      - installing.md
      - tutorial.md
      - tclean.md
      - examples.md
      - upgrading.md
  - Guides:
      - wideband.md
      - mosaics.md
      - cubes.md
      - outliers.md
      - selfcal.md
      - m87.md
      - verdict.md
      - publishing.md
      - vlbi.md
      - masks.md
      - interactive.md
      - continuing.md
      - postprocessing.md
      - parallel.md
      - troubleshooting.md
  - Reference:
      - parameters.md
      - products.md
      - data.md
      - modes.md
      - report.md
      - command.md
      - casashell.md
  - Method and evidence:
      - method.md
      - published.md
      - paper.md
      - quality.md
      - performance.md
      - benchmarks.md
  - Development:
      - developing.md
      - casa.md
  - Citing: citing.md
