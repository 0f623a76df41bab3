name: skellamctl
display_name: skellamctl
categories: [Image Processing]
contributions:
  commands:
    - id: skellamctl.denoise
      title: Remove photon noise
      python_name: skellamctl.plugin.widget:DenoiseWidget
  widgets:
    - command: skellamctl.denoise
      display_name: Denoise
