name: napari-mspix
# napari makes two docks for one widget unless this is the same as the name.
display_name: napari-mspix
categories: [IO, Visualization, Measurement]
contributions:
  commands:
    - id: napari-mspix.read
      title: Open a mass image
      python_name: napari_mspix.plugin.reader:get_reader
    - id: napari-mspix.sample
      title: Synthetic tissue (ToF-SIMS)
      python_name: napari_mspix.plugin.reader:sample_layers
    - id: napari-mspix.sample_study
      title: Synthetic study of six sections (MALDI)
      python_name: napari_mspix.plugin.reader:study_layers
    - id: napari-mspix.sample_grids
      title: Synthetic grids (flight times)
      python_name: napari_mspix.plugin.reader:grids_layers
    - id: napari-mspix.explorer
      title: Explore a mass image
      python_name: napari_mspix.plugin.widgets.explorer.dock:Explorer
    - id: napari-mspix.analysis
      title: Analyse a mass image
      python_name: napari_mspix.plugin.widgets.panels.dock:Analysis
    - id: napari-mspix.peaks
      title: Find mass peaks
      python_name: napari_mspix.plugin.widgets.panels.dock:show_peaks
    - id: napari-mspix.compare
      title: Compare the spectra of two ROIs
      python_name: napari_mspix.plugin.widgets.panels.dock:show_comparison
    - id: napari-mspix.segment
      title: Segment a mass image
      python_name: napari_mspix.plugin.widgets.panels.dock:show_segments
    - id: napari-mspix.align
      title: Align an optical image to a mass image
      python_name: napari_mspix.plugin.widgets.panels.dock:show_alignment
    - id: napari-mspix.history
      title: History and methods text of a mass image
      python_name: napari_mspix.plugin.widgets.panels.dock:show_history
    - id: napari-mspix.script
      title: Save the work on a mass image as a script…
      python_name: napari_mspix.plugin.widgets.panels.dock:save_script
    - id: napari-mspix.replay
      title: Apply the work on a mass image to other files…
      python_name: napari_mspix.plugin.widgets.panels.dock:apply_to_others
    - id: napari-mspix.write_mspix
      title: Packed mspix
      python_name: napari_mspix.plugin.writers:write_mspix
    - id: napari-mspix.write_mspix_loose
      title: Loose mspix (a folder)
      python_name: napari_mspix.plugin.writers:write_mspix_loose
    - id: napari-mspix.write_imzml
      title: imzML
      python_name: napari_mspix.plugin.writers:write_imzml
    - id: napari-mspix.write_openmsi
      title: OpenMSI
      python_name: napari_mspix.plugin.writers:write_openmsi
    - id: napari-mspix.write_massvision_h5
      title: MassVision HDF5
      python_name: napari_mspix.plugin.writers:write_massvision_h5
    - id: napari-mspix.write_massvision_csv
      title: MassVision CSV
      python_name: napari_mspix.plugin.writers:write_massvision_csv
    - id: napari-mspix.write_mzmlb
      title: mzMLb
      python_name: napari_mspix.plugin.writers:write_mzmlb
    - id: napari-mspix.write_anndata
      title: AnnData
      python_name: napari_mspix.plugin.writers:write_anndata
    - id: napari-mspix.write_spatialdata
      title: SpatialData
      python_name: napari_mspix.plugin.writers:write_spatialdata
    - id: napari-mspix.write_ome_tiff
      title: Ion images as OME-TIFF
      python_name: napari_mspix.plugin.writers:write_ome_tiff
  readers:
    - command: napari-mspix.read
      accepts_directories: true
      filename_patterns:
        ["*.mspix", "*metadata.json", "*.mspix.json", "*.imzML", "*.ibd", "*.h5", "*.hdf5",
         "*.csv", "*.tsv", "*.txt", "*.mzMLb", "*.mzML",
         "*.tdf", "*.tdf_bin", "*.tsf", "*.tsf_bin", "*.mis", "*.im", "*.mcd", "*.bin", "*.raw", "*.grd",
         "*_[Ff][Uu][Nn][Cc]*.dat", "*_[Ff][Uu][Nn][Cc]*.idx", "*_[Ff][Uu][Nn][Cc]*.inf",
         "*.ita", "*.itax", "*.itm", "*.itmx", "*.slx", "*.imdx", "*.zip"]
  writers:
    - command: napari-mspix.write_mspix
      display_name: Packed mspix
      layer_types: [image+, shapes*, labels*]
      filename_extensions: [.mspix]
    - command: napari-mspix.write_mspix_loose
      display_name: Loose mspix (a folder)
      layer_types: [image+, shapes*, labels*]
      filename_extensions: [.mspix]
    - command: napari-mspix.write_imzml
      display_name: imzML
      layer_types: [image+, shapes*, labels*]
      filename_extensions: [.imzML]
    - command: napari-mspix.write_openmsi
      display_name: OpenMSI
      layer_types: [image+, shapes*, labels*]
      filename_extensions: [.h5, .hdf5]
    - command: napari-mspix.write_massvision_h5
      display_name: MassVision HDF5
      layer_types: [image+, shapes*, labels*]
      filename_extensions: [.h5]
    - command: napari-mspix.write_massvision_csv
      display_name: MassVision CSV
      layer_types: [image+, shapes*, labels*]
      filename_extensions: [.csv]
    - command: napari-mspix.write_mzmlb
      display_name: mzMLb
      layer_types: [image+, shapes*, labels*]
      filename_extensions: [.mzMLb]
    - command: napari-mspix.write_anndata
      display_name: AnnData
      layer_types: [image+, shapes*, labels*]
      filename_extensions: [.h5ad]
    - command: napari-mspix.write_spatialdata
      display_name: SpatialData (a folder)
      layer_types: [image+, shapes*, labels*]
      filename_extensions: [.zarr]
    - command: napari-mspix.write_ome_tiff
      display_name: Ion images as OME-TIFF
      layer_types: [image*, labels*]
      filename_extensions: [.ome.tif, .ome.tiff]
  sample_data:
    - command: napari-mspix.sample
      key: tissue
      display_name: Synthetic tissue (ToF-SIMS)
    - command: napari-mspix.sample_study
      key: study
      display_name: Synthetic study of six sections (MALDI)
    - command: napari-mspix.sample_grids
      key: grids
      display_name: Synthetic grids (flight times)
  widgets:
    - command: napari-mspix.explorer
      display_name: Explorer
    - command: napari-mspix.analysis
      display_name: Analysis
  menus:
    napari/layers/visualize:
      - command: napari-mspix.explorer
    napari/layers/measure:
      - command: napari-mspix.peaks
      - command: napari-mspix.compare
      - command: napari-mspix.history
      - command: napari-mspix.script
      - command: napari-mspix.replay
    napari/layers/segment:
      - command: napari-mspix.segment
    napari/layers/register:
      - command: napari-mspix.align
