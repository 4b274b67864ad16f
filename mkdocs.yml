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
  - Start:
      - Installing: index.md
      - tutorial.md
      - tclean.md
  - Guides:
      - wideband.md
      - mosaics.md
      - cubes.md
      - selfcal.md
      - vlbi.md
      - m87.md
      - verdict.md
      - publishing.md
      - steering.md
      - running.md
  - Reference:
      - parameters.md
      - products.md
      - data.md
      - upgrading.md
  - Method and evidence:
      - method.md
      - published.md
      - quality.md
      - performance.md
  - developing.md
