# Written by `make derived` from the parameters' declarations; edit those.
cabs:
  tpurify:
    info: "Image Stokes parameters one at a time with a sparse prior."
    command: casapurify.tpurify
    flavour: {kind: python}
    inputs:
      vis: {"dtype": "Union[MS, File, List[MS], List[File]]", "required": true, "info": "A Measurement Set or a UVFITS file, or a list of them."}
      imagename: {"dtype": "str", "required": true, "info": "The prefix of the outputs. Missing folders are made."}
      selectdata: {"dtype": "bool", "required": false, "info": "As in tclean, False sets the selections below aside."}
      field: {"dtype": "Union[str, List[str]]", "required": false, "info": "Fields by number or name, as '0~2' or '3C*'. Fields that overlap make a mosaic. A list gives one selection for each file."}
      spw: {"dtype": "Union[str, List[str]]", "required": false, "info": "Windows and channels, as '0,2:5~60;70~90' or '*:1.40~1.42GHz'. A list gives one selection for each file."}
      timerange: {"dtype": "Union[str, List[str]]", "required": false, "info": "Times in UTC, as '02:00:00~03:30:00' or '>2017/04/11/02:00:00'. A list gives one selection for each file."}
      uvrange: {"dtype": "Union[str, List[str]]", "required": false, "info": "Baseline lengths, as '0~50klambda' or '>0.1Glambda'; metres with no unit. A list gives one selection for each file."}
      antenna: {"dtype": "Union[str, List[str]]", "required": false, "info": "Baselines, as 'ea01,ea02', 'AA&LM' or '!SM'. A list gives one selection for each file."}
      scan: {"dtype": "Union[str, List[str]]", "required": false, "info": "Scan numbers, as '3,5~9'. A list gives one selection for each file."}
      observation: {"dtype": "Union[str, List[str]]", "required": false, "info": "Observation numbers. A list gives one selection for each file."}
      intent: {"dtype": "Union[str, List[str]]", "required": false, "info": "Scan intents, as '*TARGET*'. A list gives one selection for each file."}
      datacolumn: {"dtype": "str", "required": false, "info": "'corrected', which falls back to DATA where there is no such column, 'data' or 'model'."}
      timebin: {"dtype": "str", "required": false, "info": "Average each baseline over this time, as '60s', or over each 'scan'."}
      sysnoise: {"dtype": "float", "required": false, "info": "The fraction of the Stokes I amplitude that is added in quadrature to each sigma."}
      stokes: {"dtype": "str", "required": false, "info": "'I', 'Q', 'U' or 'V', or several, each solved alone. Only I is held positive."}
      imsize: {"dtype": "Union[int, List[int], str]", "required": false, "info": "Pixels on a side, or [x, y]; odd sizes too. 'auto' covers the primary beam, or for long baselines what the shortest ones can see."}
      cell: {"dtype": "Union[str, List[str]]", "required": false, "info": "The pixel size, as '1.5arcsec' or '2uas', or [x, y]. 'auto' is a quarter of the finest fringe."}
      phasecenter: {"dtype": "str", "required": false, "info": "The image's centre, as 'J2000 19h30m00 -40d00m00' or a field number; by default the field's."}
      specmode: {"dtype": "str", "required": false, "info": "'mfs' makes one image of all the channels. 'cube' makes [one for each](cubes.md) in outframe, and 'cubedata' in the data's own frame."}
      nchan: {"dtype": "int", "required": false, "info": "Channels in the cube; -1 takes all. Needs specmode='cube'."}
      start: {"dtype": "Union[int, str]", "required": false, "info": "The first channel, by number, as '1.42GHz' or as '-20km/s'. Needs specmode='cube'."}
      width: {"dtype": "Union[int, str]", "required": false, "info": "The channel width, in channels, as '2MHz' or as '5km/s'. Needs specmode='cube'."}
      outframe: {"dtype": "str", "required": false, "info": "The cube's frame of rest: 'LSRK', 'LSRD', 'BARY', 'GEO', 'TOPO', 'GALACTO', 'LGROUP' or 'CMB'. Needs specmode='cube'."}
      restfreq: {"dtype": "Union[str, List[str]]", "required": false, "info": "The line's rest frequency; by default the file's. Needs specmode='cube'."}
      veltype: {"dtype": "str", "required": false, "info": "'radio', 'optical' or 'relativistic' velocities. Needs specmode='cube'."}
      interpolation: {"dtype": "str", "required": false, "info": "'linear' shares each channel of the data among the cube's by their overlap; 'nearest' gives it to one. Needs specmode='cube'."}
      gridder: {"dtype": "str", "required": false, "info": "'mosaic' asks for a [joint mosaic](mosaics.md), which overlapping fields get anyway. tclean's others change nothing, as w-terms are always applied."}
      sdimage: {"dtype": "str", "required": false, "info": "A single dish's image, with its beam in the header, that gives the [short spacings](mosaics.md#short-spacings)."}
      deconvolver: {"dtype": "str", "required": false, "info": "'mtmfs' sets nterms to 2 if that is left out. The sparse solve takes the place of each of tclean's."}
      nterms: {"dtype": "Union[int, str]", "required": false, "info": "[Spectral terms](spectra.md); 1 is a flat spectrum. A number also writes tclean's Taylor images. 'auto' goes by the bandwidth and the signal. Needs specmode='mfs'."}
      reffreq: {"dtype": "str", "required": false, "info": "The frequency of the images; by default the middle of the band. Needs specmode='mfs'."}
      weighting: {"dtype": "str", "required": false, "info": "'natural', 'uniform', 'briggs', 'superuniform', 'radial' or 'briggsabs'. It shapes the PSF, the beam and the residual; the model is always fitted with natural weights."}
      robust: {"dtype": "float", "required": false, "info": "Briggs's robustness, from -2 (uniform) to 2 (natural). Needs weighting='briggs'."}
      noise: {"dtype": "str", "required": false, "info": "The noise of 'briggsabs'. Needs weighting='briggsabs'."}
      npixels: {"dtype": "int", "required": false, "info": "The uv cells on each side that count towards a sample's density. Needs uniform or Briggs weights."}
      psfcutoff: {"dtype": "float", "required": false, "info": "The level above which the PSF is fitted for the beam."}
      uvtaper: {"dtype": "Union[str, List[str]]", "required": false, "info": "A Gaussian taper, one width or [major, minor, angle]: a FWHM on the sky ('5arcsec') or a HWHM in the uv plane ('20klambda')."}
      restoringbeam: {"dtype": "Union[str, List[str]]", "required": false, "info": "One FWHM or [major, minor, angle] in place of the fitted beam, or 'common' for a cube's widest. The residual is not rescaled."}
      mask: {"dtype": "Union[str, List[str]]", "required": false, "info": "Where the model may be non-zero: a CASA or FITS image, a CRTF file or CRTF text, or a list of them."}
      startmodel: {"dtype": "Union[str, List[str]]", "required": false, "info": "A CASA or FITS image to start from, on any grid, or a list of them to add up."}
      pb: {"dtype": "str", "required": false, "info": "The primary beam: the 'telescope''s own, 'airy' or 'gaussian' from the dish size ('airy:25m' gives it), or an image. The model is then the true sky."}
      pbcor: {"dtype": "bool", "required": false, "info": "Also write image.pbcor. Without pb this uses the telescope's beam."}
      pblimit: {"dtype": "float", "required": false, "info": "The beam's gain below which pb is blank and, if the solve has a beam, nothing is imaged. A negative value does not blank the image there."}
      solver: {"dtype": "str", "required": false, "info": "'sdmm', 'pd' (primal-dual), 'rpd' (randomised primal-dual), 'admm' or 'dr' (Douglas-Rachford). 'auto' takes the fastest, SDMM. Needs niter above 0."}
      prior: {"dtype": "str", "required": false, "info": "'sara', 'dirac', 'db1' to 'db8', 'iuwt', 'iuwt-synthesis', 'tv' or 'l1+tv'. Needs niter above 0."}
      reweights: {"dtype": "Union[int, str]", "required": false, "info": "Rounds of reweighting; 0 is the plain convex problem. 'auto' goes on until the weights reach their floor. Needs niter above 0."}
      neighbourhood: {"dtype": "Union[int, str]", "required": false, "info": "The side of the patch of coefficients that sets each weight; 1 is the papers' rule. 'auto' is 3, or 1 for a field of few beams. Needs reweighting."}
      epsilon: {"dtype": "Union[float, str]", "required": false, "info": "The noise level. 'auto' measures it, whatever the scale of the weights. 'chi2' is the papers' bound, which trusts the weights; a number is that multiple of it. Needs niter above 0."}
      normal: {"dtype": "str", "required": false, "info": "The form of the normal operator, 'toeplitz' or 'lowrank'. 'auto' chooses from the problem's shape. Needs niter above 0."}
      blocks: {"dtype": "Union[int, str]", "required": false, "info": "Compact uv blocks, each with its own noise bound. 'auto' is 1, or 16 for 'rpd'. Needs niter above 0."}
      points: {"dtype": "Union[bool, str]", "required": false, "info": "Fit compact sources as [points at free positions](points.md), outside the image too; False keeps the whole sky in pixels. 'auto' is True, unless epsilon or blocks ask for the papers' problem. Needs niter above 0."}
      positive: {"dtype": "bool", "required": false, "info": "Hold Stokes I at or above zero. Turn it off for absorption in a continuum-subtracted cube; tpolsara then drops I \u2265 |P| too. Needs niter above 0."}
      niter: {"dtype": "Union[int, str]", "required": false, "info": "A cap on the iterations of each problem; 'auto' goes on to convergence. 0 gives the dirty image and the PSF."}
      downweight: {"dtype": "Union[bool, str]", "required": false, "info": "Weight down [bad samples](calibration.md#bad-samples) that nobody flagged, and [bad stations](calibration.md#bad-stations); the input is not changed. 'auto' is as for points. Needs niter above 0."}
      selfcal: {"dtype": "str", "required": false, "info": "Solve station gains in turn with the image: 'p' for phases, 'ap' for amplitudes too. The input is not changed."}
      solint: {"dtype": "str", "required": false, "info": "The gains' interval: 'scan', 'int' or a time such as '60s'. 'auto' is the one with the greatest evidence, from one integration to all the scans. Needs selfcal."}
      totalflux: {"dtype": "Union[float, str]", "required": false, "info": "The flux in the field, in Jy or as '600mJy', which the gains are scaled to. Left out, the data keep their own scale. Needs selfcal."}
      errormaps: {"dtype": "int", "required": false, "info": "Make error maps from this many further solutions with fresh noise; True is 16."}
      diagnostics: {"dtype": "bool", "required": false, "info": "Also draw diagnostics.png. It is always drawn with leakage or selfcal."}
      savemodel: {"dtype": "str", "required": false, "info": "'modelcolumn' writes the model's visibilities to MODEL_DATA of the selected rows and channels."}
      overwrite: {"dtype": "bool", "required": false, "info": "Replace existing outputs, once the new ones are whole."}
      restart: {"dtype": "bool", "required": false, "info": "Go on from existing outputs or from an interrupted run's saved state."}
      memory: {"dtype": "str", "required": false, "info": "The budget for visibilities on each rank, as '2GB'; beyond it they are read again for each pass. 'auto' is half of the free memory."}
      nthreads: {"dtype": "Union[int, str]", "required": false, "info": "Threads on each rank. 'auto' is the cores that the process may use."}
      parallel: {"dtype": "bool", "required": false, "info": "Share the job among the ranks of MPI's world. The command line sets it under mpirun."}
  tpolsara:
    info: "Image the Stokes parameters together, with I \u2265 |P| in every pixel."
    command: casapurify.tpolsara
    flavour: {kind: python}
    inputs:
      vis: {"dtype": "Union[MS, File, List[MS], List[File]]", "required": true, "info": "A Measurement Set or a UVFITS file, or a list of them."}
      imagename: {"dtype": "str", "required": true, "info": "The prefix of the outputs. Missing folders are made."}
      selectdata: {"dtype": "bool", "required": false, "info": "As in tclean, False sets the selections below aside."}
      field: {"dtype": "Union[str, List[str]]", "required": false, "info": "Fields by number or name, as '0~2' or '3C*'. Fields that overlap make a mosaic. A list gives one selection for each file."}
      spw: {"dtype": "Union[str, List[str]]", "required": false, "info": "Windows and channels, as '0,2:5~60;70~90' or '*:1.40~1.42GHz'. A list gives one selection for each file."}
      timerange: {"dtype": "Union[str, List[str]]", "required": false, "info": "Times in UTC, as '02:00:00~03:30:00' or '>2017/04/11/02:00:00'. A list gives one selection for each file."}
      uvrange: {"dtype": "Union[str, List[str]]", "required": false, "info": "Baseline lengths, as '0~50klambda' or '>0.1Glambda'; metres with no unit. A list gives one selection for each file."}
      antenna: {"dtype": "Union[str, List[str]]", "required": false, "info": "Baselines, as 'ea01,ea02', 'AA&LM' or '!SM'. A list gives one selection for each file."}
      scan: {"dtype": "Union[str, List[str]]", "required": false, "info": "Scan numbers, as '3,5~9'. A list gives one selection for each file."}
      observation: {"dtype": "Union[str, List[str]]", "required": false, "info": "Observation numbers. A list gives one selection for each file."}
      intent: {"dtype": "Union[str, List[str]]", "required": false, "info": "Scan intents, as '*TARGET*'. A list gives one selection for each file."}
      datacolumn: {"dtype": "str", "required": false, "info": "'corrected', which falls back to DATA where there is no such column, 'data' or 'model'."}
      timebin: {"dtype": "str", "required": false, "info": "Average each baseline over this time, as '60s', or over each 'scan'."}
      sysnoise: {"dtype": "float", "required": false, "info": "The fraction of the Stokes I amplitude that is added in quadrature to each sigma."}
      stokes: {"dtype": "str", "required": false, "info": "'IQU' or 'IQUV', solved together."}
      imsize: {"dtype": "Union[int, List[int], str]", "required": false, "info": "Pixels on a side, or [x, y]; odd sizes too. 'auto' covers the primary beam, or for long baselines what the shortest ones can see."}
      cell: {"dtype": "Union[str, List[str]]", "required": false, "info": "The pixel size, as '1.5arcsec' or '2uas', or [x, y]. 'auto' is a quarter of the finest fringe."}
      phasecenter: {"dtype": "str", "required": false, "info": "The image's centre, as 'J2000 19h30m00 -40d00m00' or a field number; by default the field's."}
      specmode: {"dtype": "str", "required": false, "info": "'mfs' makes one image of all the channels. 'cube' makes [one for each](cubes.md) in outframe, and 'cubedata' in the data's own frame."}
      nchan: {"dtype": "int", "required": false, "info": "Channels in the cube; -1 takes all. Needs specmode='cube'."}
      start: {"dtype": "Union[int, str]", "required": false, "info": "The first channel, by number, as '1.42GHz' or as '-20km/s'. Needs specmode='cube'."}
      width: {"dtype": "Union[int, str]", "required": false, "info": "The channel width, in channels, as '2MHz' or as '5km/s'. Needs specmode='cube'."}
      outframe: {"dtype": "str", "required": false, "info": "The cube's frame of rest: 'LSRK', 'LSRD', 'BARY', 'GEO', 'TOPO', 'GALACTO', 'LGROUP' or 'CMB'. Needs specmode='cube'."}
      restfreq: {"dtype": "Union[str, List[str]]", "required": false, "info": "The line's rest frequency; by default the file's. Needs specmode='cube'."}
      veltype: {"dtype": "str", "required": false, "info": "'radio', 'optical' or 'relativistic' velocities. Needs specmode='cube'."}
      interpolation: {"dtype": "str", "required": false, "info": "'linear' shares each channel of the data among the cube's by their overlap; 'nearest' gives it to one. Needs specmode='cube'."}
      gridder: {"dtype": "str", "required": false, "info": "'mosaic' asks for a [joint mosaic](mosaics.md), which overlapping fields get anyway. tclean's others change nothing, as w-terms are always applied."}
      sdimage: {"dtype": "str", "required": false, "info": "A single dish's image, with its beam in the header, that gives the [short spacings](mosaics.md#short-spacings)."}
      deconvolver: {"dtype": "str", "required": false, "info": "'mtmfs' sets nterms to 2 if that is left out. The sparse solve takes the place of each of tclean's."}
      nterms: {"dtype": "Union[int, str]", "required": false, "info": "[Spectral terms](spectra.md); 1 is a flat spectrum. A number also writes tclean's Taylor images. 'auto' goes by the bandwidth and the signal. Needs specmode='mfs'."}
      reffreq: {"dtype": "str", "required": false, "info": "The frequency of the images; by default the middle of the band. Needs specmode='mfs'."}
      weighting: {"dtype": "str", "required": false, "info": "'natural', 'uniform', 'briggs', 'superuniform', 'radial' or 'briggsabs'. It shapes the PSF, the beam and the residual; the model is always fitted with natural weights."}
      robust: {"dtype": "float", "required": false, "info": "Briggs's robustness, from -2 (uniform) to 2 (natural). Needs weighting='briggs'."}
      noise: {"dtype": "str", "required": false, "info": "The noise of 'briggsabs'. Needs weighting='briggsabs'."}
      npixels: {"dtype": "int", "required": false, "info": "The uv cells on each side that count towards a sample's density. Needs uniform or Briggs weights."}
      psfcutoff: {"dtype": "float", "required": false, "info": "The level above which the PSF is fitted for the beam."}
      uvtaper: {"dtype": "Union[str, List[str]]", "required": false, "info": "A Gaussian taper, one width or [major, minor, angle]: a FWHM on the sky ('5arcsec') or a HWHM in the uv plane ('20klambda')."}
      restoringbeam: {"dtype": "Union[str, List[str]]", "required": false, "info": "One FWHM or [major, minor, angle] in place of the fitted beam, or 'common' for a cube's widest. The residual is not rescaled."}
      mask: {"dtype": "Union[str, List[str]]", "required": false, "info": "Where the model may be non-zero: a CASA or FITS image, a CRTF file or CRTF text, or a list of them."}
      startmodel: {"dtype": "Union[str, List[str]]", "required": false, "info": "A CASA or FITS image to start from, on any grid, or a list of them to add up."}
      pb: {"dtype": "str", "required": false, "info": "The primary beam: the 'telescope''s own, 'airy' or 'gaussian' from the dish size ('airy:25m' gives it), or an image. The model is then the true sky."}
      pbcor: {"dtype": "bool", "required": false, "info": "Also write image.pbcor. Without pb this uses the telescope's beam."}
      pblimit: {"dtype": "float", "required": false, "info": "The beam's gain below which pb is blank and, if the solve has a beam, nothing is imaged. A negative value does not blank the image there."}
      solver: {"dtype": "str", "required": false, "info": "'sdmm', 'pd' (primal-dual), 'rpd' (randomised primal-dual), 'admm' or 'dr' (Douglas-Rachford). 'auto' takes the fastest, SDMM. Needs niter above 0."}
      prior: {"dtype": "str", "required": false, "info": "'sara', 'dirac', 'db1' to 'db8', 'iuwt', 'iuwt-synthesis', 'tv' or 'l1+tv'. Needs niter above 0."}
      reweights: {"dtype": "Union[int, str]", "required": false, "info": "Rounds of reweighting; 0 is the plain convex problem. 'auto' goes on until the weights reach their floor. Needs niter above 0."}
      neighbourhood: {"dtype": "Union[int, str]", "required": false, "info": "The side of the patch of coefficients that sets each weight; 1 is the papers' rule. 'auto' is 3, or 1 for a field of few beams. Needs reweighting."}
      epsilon: {"dtype": "Union[float, str]", "required": false, "info": "The noise level. 'auto' measures it, whatever the scale of the weights. 'chi2' is the papers' bound, which trusts the weights; a number is that multiple of it. Needs niter above 0."}
      normal: {"dtype": "str", "required": false, "info": "The form of the normal operator, 'toeplitz' or 'lowrank'. 'auto' chooses from the problem's shape. Needs niter above 0."}
      blocks: {"dtype": "Union[int, str]", "required": false, "info": "Compact uv blocks, each with its own noise bound. 'auto' is 1, or 16 for 'rpd'. Needs niter above 0."}
      points: {"dtype": "Union[bool, str]", "required": false, "info": "Fit compact sources as [points at free positions](points.md), outside the image too; False keeps the whole sky in pixels. 'auto' is True, unless epsilon or blocks ask for the papers' problem. Needs niter above 0."}
      positive: {"dtype": "bool", "required": false, "info": "Hold Stokes I at or above zero. Turn it off for absorption in a continuum-subtracted cube; tpolsara then drops I \u2265 |P| too. Needs niter above 0."}
      niter: {"dtype": "Union[int, str]", "required": false, "info": "A cap on the iterations of each problem; 'auto' goes on to convergence. 0 gives the dirty image and the PSF."}
      downweight: {"dtype": "Union[bool, str]", "required": false, "info": "Weight down [bad samples](calibration.md#bad-samples) that nobody flagged, and [bad stations](calibration.md#bad-stations); the input is not changed. 'auto' is as for points. Needs niter above 0."}
      selfcal: {"dtype": "str", "required": false, "info": "Solve station gains in turn with the image: 'p' for phases, 'ap' for amplitudes too. The input is not changed."}
      solint: {"dtype": "str", "required": false, "info": "The gains' interval: 'scan', 'int' or a time such as '60s'. 'auto' is the one with the greatest evidence, from one integration to all the scans. Needs selfcal."}
      totalflux: {"dtype": "Union[float, str]", "required": false, "info": "The flux in the field, in Jy or as '600mJy', which the gains are scaled to. Left out, the data keep their own scale. Needs selfcal."}
      constraint: {"dtype": "str", "required": false, "info": "How I \u2265 |P| is imposed: 'epigraph' (the paper's split), 'cone' (the closed-form projection) or 'none' (I \u2265 0 alone). Needs niter above 0."}
      faraday: {"dtype": "Union[bool, float, List[float], str]", "required": false, "info": "Solve for [Faraday rotation](spectra.md#faraday-rotation): True, False, or the largest |RM| or [least, most] to search, in rad/m\u00b2. 'auto' does where the band can show it. Needs specmode='mfs'."}
      faradaycube: {"dtype": "bool", "required": false, "info": "Also write the cube in Faraday depth. Needs specmode='mfs'."}
      leakage: {"dtype": "Union[str, List[str]]", "required": false, "info": "Stations whose D-terms are solved with the image, as 'LM,AZ,PV' or 'all'."}
      mounts: {"dtype": "str", "required": false, "info": "Mounts in place of the file's, as 'LM:nasmyth-l,AZ:nasmyth-r'; also alt-az and equatorial. Needs leakage."}
      feedoffset: {"dtype": "str", "required": false, "info": "Angles added to stations' field angles, as 'SM:45deg'. Needs leakage."}
      mueller: {"dtype": "str", "required": false, "info": "A known response of the array, as an array or a FITS or .npy file: a Mueller matrix (4, 4) in IQUV or a Jones matrix (2, 2), each optionally followed by the axes (y, x). Or a dict or .npz file with a Jones matrix for each station, which may [vary in time](methods.md#direction-dependent-terms)."}
      errormaps: {"dtype": "int", "required": false, "info": "Make error maps from this many further solutions with fresh noise; True is 16."}
      diagnostics: {"dtype": "bool", "required": false, "info": "Also draw diagnostics.png. It is always drawn with leakage or selfcal."}
      savemodel: {"dtype": "str", "required": false, "info": "'modelcolumn' writes the model's visibilities to MODEL_DATA of the selected rows and channels."}
      overwrite: {"dtype": "bool", "required": false, "info": "Replace existing outputs, once the new ones are whole."}
      restart: {"dtype": "bool", "required": false, "info": "Go on from existing outputs or from an interrupted run's saved state."}
      memory: {"dtype": "str", "required": false, "info": "The budget for visibilities on each rank, as '2GB'; beyond it they are read again for each pass. 'auto' is half of the free memory."}
      nthreads: {"dtype": "Union[int, str]", "required": false, "info": "Threads on each rank. 'auto' is the cores that the process may use."}
      parallel: {"dtype": "bool", "required": false, "info": "Share the job among the ranks of MPI's world. The command line sets it under mpirun."}
  tsimulate:
    info: "Observe a sky image with noise, and write a Measurement Set."
    command: casapurify.tsimulate
    flavour: {kind: python}
    inputs:
      skymodel: {"dtype": "str", "required": true, "info": "A FITS or CASA image in Jy/pixel, with any Stokes planes and channels. Its reference pixel is the phase centre."}
      vis: {"dtype": "str", "required": true, "info": "The Measurement Set to write."}
      coverage: {"dtype": "str", "required": false, "info": "'random' (variable density), 'spiral' (18 dishes, scaled to the cell), a text file of ITRF X Y Z diameter name lines, or an MS or UVFITS file whose unflagged samples to copy."}
      field: {"dtype": "str", "required": false, "info": "The field whose coverage to copy. Needs an observation as coverage."}
      cell: {"dtype": "Union[str, List[str]]", "required": false, "info": "The sky's pixel size, in place of its header's."}
      phasecenter: {"dtype": "str", "required": false, "info": "The sky's position, in place of its header's. Needs a coverage that is not an observation's."}
      nvis: {"dtype": "Union[int, str]", "required": false, "info": "Rows to draw. 'auto' is 0.4 for each pixel. Needs coverage='random'."}
      duration: {"dtype": "str", "required": false, "info": "The length of the track, centred on transit. Needs an array as coverage."}
      integration: {"dtype": "str", "required": false, "info": "The time between samples. Needs an array as coverage."}
      frequency: {"dtype": "str", "required": false, "info": "The first channel's frequency. Needs a coverage that is not an observation's."}
      nchan: {"dtype": "int", "required": false, "info": "Channels. Needs a coverage that is not an observation's."}
      chanwidth: {"dtype": "str", "required": false, "info": "The channel width. Needs a coverage that is not an observation's."}
      feeds: {"dtype": "str", "required": false, "info": "'circular' or 'linear'. Needs a coverage that is not an observation's."}
      alpha: {"dtype": "Union[float, str]", "required": false, "info": "The sky's spectral index about the middle of the band, or an image of it."}
      rm: {"dtype": "Union[float, str]", "required": false, "info": "Its rotation measure in rad/m\u00b2, or an image of it. The sky's Q and U are those of the middle of the band."}
      chirp: {"dtype": "float", "required": false, "info": "Spread spectrum: add to every baseline the w whose chirp reaches this fraction of the Nyquist frequency at the field's edge."}
      sigma: {"dtype": "Union[float, str]", "required": false, "info": "The noise in Jy on one real component of one correlation; 0 for none."}
      isnr: {"dtype": "float", "required": false, "info": "The input signal-to-noise ratio of Stokes I, in dB. Needs sigma left out."}
      seed: {"dtype": "int", "required": false, "info": "Seeds the noise and the random coverage."}
      overwrite: {"dtype": "bool", "required": false, "info": "Replace an existing Measurement Set."}
  tmeasure:
    info: "Measure a ring and its polarization in a Stokes cube."
    command: casapurify.tmeasure
    flavour: {kind: python}
    inputs:
      imagename: {"dtype": "str", "required": true, "info": "A FITS or CASA image with Stokes I, and Q and U for the polarization; as a rule a model."}
      blur: {"dtype": "str", "required": false, "info": "The FWHM of the circular Gaussian that is applied before measuring."}
      ringblur: {"dtype": "str", "required": false, "info": "A blur for the ring's shape alone, in place of blur."}
      cell: {"dtype": "Union[str, List[str]]", "required": false, "info": "The pixel size, in place of the header's."}
      channel: {"dtype": "int", "required": false, "info": "The channel of a cube."}
