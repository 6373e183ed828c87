# `mkdocs serve` shows the manual. The pages link to each other as files, so they read on a code host too.
site_name: ecaffe
docs_dir: .
site_dir: build/site
plugins: [search, same-dir]
theme: readthedocs
exclude_docs: |
  *
  !/*.md
  !/docs/*
  !/prototxt/README.md
  !/css/**
  !/js/**
  !/img/**
  !/search/**
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
nav:
  - README.md
  - docs/tutorial.md
  - docs/how-it-works.md
  - docs/pytorch.md
  - docs/pixel-features.md
  - docs/your-own-net.md
  - docs/onnx-segmenters.md
  - docs/your-own-data.md
  - docs/training.md
  - docs/few-labels.md
  - docs/results.md
  - docs/performance.md
  - docs/paper.md
  - prototxt/README.md
  - docs/gpu-and-docker.md
  - docs/tried.md
  - docs/commands.md
  - docs/reference.md
  - docs/glossary.md
  - docs/architecture.md
  - CONTRIBUTING.md
  - CHANGELOG.md
extra_css: [docs/site.css]
