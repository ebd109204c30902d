name: pnlm
display_name: pnlm
categories: [Image Processing]
contributions:
  commands:
    - id: pnlm.denoise
      title: Denoise an image layer
      python_name: pnlm_napari.widget:DenoiseWidget
  widgets:
    - command: pnlm.denoise
      display_name: Denoise
  menus:
    napari/layers/filter:
      - command: pnlm.denoise
