# Only ballast.v1 is public. The other packages under proto/ are internal, or not ours.
version: v2
modules:
  - path: proto
    includes:
      - proto/ballast/v1
lint:
  use:
    - STANDARD
    - COMMENTS
breaking:
  use:
    - FILE
