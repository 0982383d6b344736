# Written by `make derived` from the parameters' declarations; edit those.
cabs:
  tpurify:
    info: "Image Stokes parameters one at a time with a sparse prior."
    command: casapurify.tpurify
    flavour: {kind: python}
    inputs:
      vis: {"dtype": "Union[MS, File, List[MS], List[File]]", "required": true, "info": "A Measurement Set or a UVFITS file, or a list of them.", "writable": true}
      imagename: {"dtype": "File", "required": true, "info": "The prefix of the outputs. Missing folders are made.", "must_exist": false, "path_policies": {"write_parent": true}}
      selectdata: {"dtype": "bool", "required": false, "info": "Use the selections below. As in tclean, False ignores them."}
      field: {"dtype": "Union[str, List[str]]", "required": false, "info": "Fields by number or name, as '0~2' or '3C*'. Fields that overlap make a mosaic. A list gives one selection for each file."}
      spw: {"dtype": "Union[str, List[str]]", "required": false, "info": "Spectral windows and channels, as '0,2:5~60;70~90' or '*:1.40~1.42GHz'. A list gives one selection for each file."}
      timerange: {"dtype": "Union[str, List[str]]", "required": false, "info": "Times in UTC, as '02:00:00~03:30:00' or '>2017/04/11/02:00:00'. A list gives one selection for each file."}
      uvrange: {"dtype": "Union[str, List[str]]", "required": false, "info": "Baseline lengths, as '0~50klambda' or '>0.1Glambda'. A bare number is in metres. A list gives one selection for each file."}
      antenna: {"dtype": "Union[str, List[str]]", "required": false, "info": "Antennas or baselines, as 'ea01,ea02', 'AA&LM' or '!SM'. A list gives one selection for each file."}
      scan: {"dtype": "Union[str, List[str]]", "required": false, "info": "Scan numbers, as '3,5~9'. A list gives one selection for each file."}
      observation: {"dtype": "Union[str, List[str]]", "required": false, "info": "Observation numbers. A list gives one selection for each file."}
      intent: {"dtype": "Union[str, List[str]]", "required": false, "info": "Scan intents, as '*TARGET*'. A list gives one selection for each file."}
      datacolumn: {"dtype": "str", "required": false, "info": "The column to image. It is 'corrected', 'data' or 'model'; 'corrected' reads DATA if there is no CORRECTED_DATA."}
      timebin: {"dtype": "str", "required": false, "info": "The time to average each baseline over, as '60s' or 'scan'."}
      sysnoise: {"dtype": "float", "required": false, "info": "A systematic error, as a fraction of the Stokes I amplitude. It is added in quadrature to the noise of each visibility."}
      imsize: {"dtype": "Union[int, List[int], str]", "required": false, "info": "The number of pixels on a side, or [x, y]. Odd sizes are allowed. 'auto' covers the primary beam or, in VLBI, the source; see docs/vlbi.md."}
      cell: {"dtype": "Union[str, List[str]]", "required": false, "info": "The pixel size, as '1.5arcsec' or [x, y]. Units go down to uas. 'auto' is a quarter of the fringe spacing of the longest baseline, and finer for a sparse VLBI array."}
      phasecenter: {"dtype": "str", "required": false, "info": "The image's centre, as a direction or a field number. An example is 'J2000 19h30m00 -40d00m00'. The default is the field's phase centre."}
      stokes: {"dtype": "str", "required": false, "info": "'I', 'Q', 'U' or 'V', or several, each solved alone. Only I is kept positive."}
      specmode: {"dtype": "str", "required": false, "info": "'mfs' for continuum, or 'cube' or 'cubedata'. 'mfs' makes one image from all the channels. 'cube' makes one for each channel, in outframe, and 'cubedata' does so in the frame of the data. See docs/cubes.md."}
      nterms: {"dtype": "Union[int, str]", "required": false, "info": "The number of terms in each pixel's spectrum. 1 is a flat spectrum. A number also writes tclean's Taylor images. 'auto' chooses from the bandwidth and the signal-to-noise ratio. See docs/spectra.md. Needs specmode='mfs'."}
      reffreq: {"dtype": "str", "required": false, "info": "The reference frequency of the images. The default is the middle of the band. Needs specmode='mfs'."}
      nchan: {"dtype": "int", "required": false, "info": "Channels in the cube; -1 takes all. A cube can have up to a million. Needs specmode='cube'."}
      start: {"dtype": "Union[int, str]", "required": false, "info": "The first channel, by number, as '1.42GHz' or as '-20km/s'. Needs specmode='cube'."}
      width: {"dtype": "Union[int, str]", "required": false, "info": "The channel width, in channels, as '2MHz' or as '5km/s'. Needs specmode='cube'."}
      outframe: {"dtype": "str", "required": false, "info": "The cube's frame of rest. It is 'LSRK', 'LSRD', 'BARY', 'GEO', 'TOPO', 'GALACTO', 'LGROUP' or 'CMB'. Needs specmode='cube'."}
      restfreq: {"dtype": "Union[str, List[str]]", "required": false, "info": "The line's rest frequency; by default the file's. Needs specmode='cube'."}
      veltype: {"dtype": "str", "required": false, "info": "'radio', 'optical' or 'relativistic' velocities. Needs specmode='cube'."}
      interpolation: {"dtype": "str", "required": false, "info": "How channels are regridded: 'linear' or 'nearest'. 'linear' shares each channel of the data among the cube's channels that it overlaps, and 'nearest' gives it to the nearest one. Needs specmode='cube'."}
      weighting: {"dtype": "str", "required": false, "info": "The weighting scheme, as in tclean. It is 'natural', 'uniform', 'briggs', 'superuniform', 'radial' or 'briggsabs'. It shapes the PSF, the restoring beam and the residual image. The model is always fitted with natural weights."}
      robust: {"dtype": "float", "required": false, "info": "Briggs's robustness, from -2 (uniform) to 2 (natural). Needs weighting='briggs'."}
      noise: {"dtype": "str", "required": false, "info": "The noise parameter of 'briggsabs' weighting. Needs weighting='briggsabs'."}
      npixels: {"dtype": "int", "required": false, "info": "The half-width, in uv cells, of the box in which the density of samples is counted. Needs uniform or Briggs weights."}
      uvtaper: {"dtype": "Union[str, List[str]]", "required": false, "info": "A Gaussian taper: one width, or [major, minor, angle]. A width is a FWHM on the sky ('5arcsec') or a HWHM in the uv plane ('20klambda')."}
      psfcutoff: {"dtype": "float", "required": false, "info": "The restoring beam is fitted to the PSF above this level."}
      restoringbeam: {"dtype": "Union[str, List[str]]", "required": false, "info": "A beam in place of the fitted one. Give one FWHM, [major, minor, angle], or 'common' for one beam for all the channels of a cube. The residual is not rescaled."}
      pb: {"dtype": "str", "required": false, "info": "The primary beam to include in the fit. Give 'telescope' for the telescope's model, 'airy' or 'gaussian' for a beam from the dish's diameter ('airy:25m' sets the diameter), an image, or a Jones beam as 'beam_$(corr)_$(reim).fits'. model is then the true sky, not the attenuated one."}
      pbflip: {"dtype": "Union[str, List[str]]", "required": false, "info": "What to reverse in a Jones beam. 'l' takes its first axis as west, as DDFacet does, 'm' reverses the second, and 'hands' swaps X and Y, or R and L. Needs a Jones beam as pb."}
      pbcor: {"dtype": "bool", "required": false, "info": "Also write image.pbcor. Without pb this uses the telescope's beam."}
      pblimit: {"dtype": "float", "required": false, "info": "The lowest gain of the primary beam that is used. Below it the pb image is blank and, if the fit includes a beam, nothing is imaged. As in tclean, a negative value leaves the other images unblanked there."}
      gridder: {"dtype": "str", "required": false, "info": "'mosaic' images all the pointings jointly. Overlapping fields are imaged so in any case; see docs/mosaics.md. 'standard', 'wproject' and 'widefield' change nothing, because w-terms are always applied."}
      sdimage: {"dtype": "Union[File, Directory]", "required": false, "info": "A single-dish image that supplies the short spacings. Its header must give its beam. See docs/mosaics.md."}
      mask: {"dtype": "Union[str, List[str]]", "required": false, "info": "Where the model may be non-zero. Give a CASA or FITS image, a CRTF file or CRTF text, or a list of them."}
      startmodel: {"dtype": "Union[File, Directory, List[File], List[Directory]]", "required": false, "info": "A CASA or FITS image to start from, on any grid. It may also be a sky model of WSClean's or DP3's, or a DIFMAP .mod file. The models of a list are added up or, with deconvolver='mtmfs', are the Taylor terms in their order."}
      positive: {"dtype": "bool", "required": false, "info": "Keep Stokes I at or above zero. Turn it off for absorption in a continuum-subtracted cube; tpolsara then drops I \u2265 |P| too. Needs niter above 0."}
      points: {"dtype": "Union[bool, str]", "required": false, "info": "Fit compact sources as points, off the pixel grid. Bright ones outside the image are fitted too. False keeps the whole sky in pixels. 'auto' is True, unless epsilon is set or there are several blocks. See docs/points.md. Needs niter above 0."}
      components: {"dtype": "Union[str, List[str]]", "required": false, "info": "Sky components of your own, to fit beside the pixels. Give a list of instances of casapurify.parts.Source, or of their names as 'package.module:name'. See docs/extending.md."}
      niter: {"dtype": "Union[int, str]", "required": false, "info": "A cap on iterations; 0 makes the dirty image and the PSF. These are the solver's iterations for each channel, not CLEAN components. 'auto' goes on until the solver converges."}
      prior: {"dtype": "str", "required": false, "info": "What the sky is assumed to be sparse in. It is 'sara' (pixels and eight wavelet bases), 'dirac' (pixels), 'db1' to 'db8' (one Daubechies basis), 'iuwt' or 'iuwt-synthesis' (starlets), 'tv' (gradients) or 'l1+tv'. It may also be a subclass of casapurify.parts.Prior, or its name as 'package.module:name'; see docs/extending.md. Needs niter above 0."}
      reweights: {"dtype": "Union[int, str]", "required": false, "info": "Rounds of reweighting. Each lowers the prior's penalty on the coefficients that are already large, so that bright emission keeps its flux. 0 solves the plain convex problem. 'auto' goes on until the weights reach their floor. Needs niter above 0."}
      neighbourhood: {"dtype": "Union[int, str]", "required": false, "info": "The width of the patch that sets each weight in reweighting. It counts coefficients, and is odd. With 1, each weight depends on its coefficient alone, as in the SARA papers. 'auto' is 3, or 1 for a field only a few beams across. Needs reweighting."}
      epsilon: {"dtype": "Union[float, str]", "required": false, "info": "How closely the model must fit the data. 'auto' measures the noise from the data, so the scale of the weights does not matter. 'chi2' trusts the weights, and uses the SARA papers' bound on \u03c7\u00b2. A number is that multiple of their bound on the norm of the residual. Needs niter above 0."}
      solver: {"dtype": "str", "required": false, "info": "The optimization algorithm. It is 'sdmm', 'pd' (primal-dual), 'rpd' (randomised primal-dual), 'admm' or 'dr' (Douglas-Rachford). 'auto' takes the fastest, SDMM. Needs niter above 0."}
      normal: {"dtype": "str", "required": false, "info": "How the solver convolves with the PSF. 'toeplitz' uses FFTs, and 'lowrank' uses a few eigenvectors of the convolution, which suits sparse uv coverage. 'auto' chooses from the size of the problem. Needs niter above 0."}
      blocks: {"dtype": "Union[int, str]", "required": false, "info": "The number of blocks that the uv plane is split into. The residual of each must meet a noise bound of its own. 'auto' is 1, or 16 with solver='rpd'. Needs niter above 0."}
      deconvolver: {"dtype": "str", "required": false, "info": "Accepted for the sake of tclean's scripts. 'mtmfs' sets nterms to 2 if that is left out. Whatever the value, the sparse solver takes the place of CLEAN."}
      selfcal: {"dtype": "Union[str, List[str]]", "required": false, "info": "Self-calibrate: 'auto' solves whichever terms the data give evidence for. A list such as 'G,K,B,D' names them: gains, delays, bandpasses, D-terms and, as X, the phase between the hands. It may also name pointing, ionosphere, peeling and lightcurves, which differ by direction. 'p' solves only for phases that both hands share, and 'ap' for amplitudes too. The input file is not changed. See docs/calibration.md."}
      refant: {"dtype": "str", "required": false, "info": "The reference station, whose phases are zero. Of a list, the first that has data is taken. Without it, the mean over the stations is zero. Needs selfcal or leakage."}
      solint: {"dtype": "str", "required": false, "info": "The solution interval: 'scan', 'int' or a time such as '60s'. With 'auto', the Bayesian evidence decides how quickly the gains may change. Needs selfcal."}
      totalflux: {"dtype": "Union[float, str]", "required": false, "info": "The known flux in the field, in Jy or as '600mJy'. The gains are scaled so that the model has it. Without it the data keep their flux scale. Needs selfcal."}
      align: {"dtype": "Union[bool, str, List[str]]", "required": false, "info": "Solve for a shift of each file, as files that were self-calibrated apart need. Bands that lie far apart are then imaged on planes of their own, and give the core shift and maps of the index and the RM. 'shift,flux,evpa' also solves for a flux scale and an EVPA offset. See docs/bands.md."}
      jones: {"dtype": "Union[str, List[str]]", "required": false, "info": "Jones terms of your own, to solve for with the image. Give a list of subclasses of casapurify.parts.StationTerm, or of their names as 'package.module:name'. See docs/extending.md."}
      downweight: {"dtype": "Union[bool, str]", "required": false, "info": "Lower the weights of bad data that were not flagged. Both single visibilities and whole stations are found, and the input file is not changed. 'auto' is True, unless epsilon is set or there are several blocks. See docs/calibration.md. Needs niter above 0."}
      gaintable: {"dtype": "Union[File, Directory, List[File], List[Directory]]", "required": false, "info": "Calibration to apply as the data are read: CASA tables, ours among them, or h5parm files."}
      parang: {"dtype": "bool", "required": false, "info": "Undo the parallactic rotation as the data are read, as applycal does. Set it for data that are still in the feeds' frame."}
      outputvis: {"dtype": "File", "required": false, "info": "Write a calibrated copy of the selected data. It is UVFITS if the name ends in .uvfits or .fits, and otherwise a Measurement Set.", "must_exist": false, "path_policies": {"write_parent": true}}
      savemodel: {"dtype": "str", "required": false, "info": "'modelcolumn' writes the model to MODEL_DATA. Only the selected rows and channels are written."}
      errormaps: {"dtype": "Union[bool, int]", "required": false, "info": "The number of trials for error maps; True is 16, and the most is 10,000. Each trial solves again with fresh noise, and the maps are the scatter between them."}
      diagnostics: {"dtype": "bool", "required": false, "info": "Also draw diagnostics.png and, in VLBI, closures.png. They are always drawn with leakage, selfcal or align."}
      overwrite: {"dtype": "bool", "required": false, "info": "Replace existing outputs. They are kept until the new ones are complete."}
      restart: {"dtype": "bool", "required": false, "info": "Go on from existing outputs, or from an interrupted run."}
      engine: {"dtype": "str", "required": false, "info": "The gridder: 'auto' or 'ducc0'. 'ducc0' makes every pass over the data with ducc0's wgridder. 'auto' may use a faster gridder in the middle of a solve. The residual image that is written always comes from ducc0."}
      nthreads: {"dtype": "Union[int, str]", "required": false, "info": "Threads in each process. 'auto' is the number of cores that the process may use."}
      memory: {"dtype": "str", "required": false, "info": "The memory for visibilities in each process, as '2GB'. Data that do not fit are read from disk for each pass. 'auto' is half of the free memory."}
      parallel: {"dtype": "bool", "required": false, "info": "Share the job among MPI processes. The command line sets this under mpirun."}
  tpolsara:
    info: "Image the Stokes parameters together, with I \u2265 |P| in every pixel."
    command: casapurify.tpolsara
    flavour: {kind: python}
    inputs:
      vis: {"dtype": "Union[MS, File, List[MS], List[File]]", "required": true, "info": "A Measurement Set or a UVFITS file, or a list of them.", "writable": true}
      imagename: {"dtype": "File", "required": true, "info": "The prefix of the outputs. Missing folders are made.", "must_exist": false, "path_policies": {"write_parent": true}}
      selectdata: {"dtype": "bool", "required": false, "info": "Use the selections below. As in tclean, False ignores them."}
      field: {"dtype": "Union[str, List[str]]", "required": false, "info": "Fields by number or name, as '0~2' or '3C*'. Fields that overlap make a mosaic. A list gives one selection for each file."}
      spw: {"dtype": "Union[str, List[str]]", "required": false, "info": "Spectral windows and channels, as '0,2:5~60;70~90' or '*:1.40~1.42GHz'. A list gives one selection for each file."}
      timerange: {"dtype": "Union[str, List[str]]", "required": false, "info": "Times in UTC, as '02:00:00~03:30:00' or '>2017/04/11/02:00:00'. A list gives one selection for each file."}
      uvrange: {"dtype": "Union[str, List[str]]", "required": false, "info": "Baseline lengths, as '0~50klambda' or '>0.1Glambda'. A bare number is in metres. A list gives one selection for each file."}
      antenna: {"dtype": "Union[str, List[str]]", "required": false, "info": "Antennas or baselines, as 'ea01,ea02', 'AA&LM' or '!SM'. A list gives one selection for each file."}
      scan: {"dtype": "Union[str, List[str]]", "required": false, "info": "Scan numbers, as '3,5~9'. A list gives one selection for each file."}
      observation: {"dtype": "Union[str, List[str]]", "required": false, "info": "Observation numbers. A list gives one selection for each file."}
      intent: {"dtype": "Union[str, List[str]]", "required": false, "info": "Scan intents, as '*TARGET*'. A list gives one selection for each file."}
      datacolumn: {"dtype": "str", "required": false, "info": "The column to image. It is 'corrected', 'data' or 'model'; 'corrected' reads DATA if there is no CORRECTED_DATA."}
      timebin: {"dtype": "str", "required": false, "info": "The time to average each baseline over, as '60s' or 'scan'."}
      sysnoise: {"dtype": "float", "required": false, "info": "A systematic error, as a fraction of the Stokes I amplitude. It is added in quadrature to the noise of each visibility."}
      imsize: {"dtype": "Union[int, List[int], str]", "required": false, "info": "The number of pixels on a side, or [x, y]. Odd sizes are allowed. 'auto' covers the primary beam or, in VLBI, the source; see docs/vlbi.md."}
      cell: {"dtype": "Union[str, List[str]]", "required": false, "info": "The pixel size, as '1.5arcsec' or [x, y]. Units go down to uas. 'auto' is a quarter of the fringe spacing of the longest baseline, and finer for a sparse VLBI array."}
      phasecenter: {"dtype": "str", "required": false, "info": "The image's centre, as a direction or a field number. An example is 'J2000 19h30m00 -40d00m00'. The default is the field's phase centre."}
      stokes: {"dtype": "str", "required": false, "info": "'IQU' or 'IQUV', solved together."}
      specmode: {"dtype": "str", "required": false, "info": "'mfs' for continuum, or 'cube' or 'cubedata'. 'mfs' makes one image from all the channels. 'cube' makes one for each channel, in outframe, and 'cubedata' does so in the frame of the data. See docs/cubes.md."}
      nterms: {"dtype": "Union[int, str]", "required": false, "info": "The number of terms in each pixel's spectrum. 1 is a flat spectrum. A number also writes tclean's Taylor images. 'auto' chooses from the bandwidth and the signal-to-noise ratio. See docs/spectra.md. Needs specmode='mfs'."}
      reffreq: {"dtype": "str", "required": false, "info": "The reference frequency of the images. The default is the middle of the band. Needs specmode='mfs'."}
      nchan: {"dtype": "int", "required": false, "info": "Channels in the cube; -1 takes all. A cube can have up to a million. Needs specmode='cube'."}
      start: {"dtype": "Union[int, str]", "required": false, "info": "The first channel, by number, as '1.42GHz' or as '-20km/s'. Needs specmode='cube'."}
      width: {"dtype": "Union[int, str]", "required": false, "info": "The channel width, in channels, as '2MHz' or as '5km/s'. Needs specmode='cube'."}
      outframe: {"dtype": "str", "required": false, "info": "The cube's frame of rest. It is 'LSRK', 'LSRD', 'BARY', 'GEO', 'TOPO', 'GALACTO', 'LGROUP' or 'CMB'. Needs specmode='cube'."}
      restfreq: {"dtype": "Union[str, List[str]]", "required": false, "info": "The line's rest frequency; by default the file's. Needs specmode='cube'."}
      veltype: {"dtype": "str", "required": false, "info": "'radio', 'optical' or 'relativistic' velocities. Needs specmode='cube'."}
      interpolation: {"dtype": "str", "required": false, "info": "How channels are regridded: 'linear' or 'nearest'. 'linear' shares each channel of the data among the cube's channels that it overlaps, and 'nearest' gives it to the nearest one. Needs specmode='cube'."}
      weighting: {"dtype": "str", "required": false, "info": "The weighting scheme, as in tclean. It is 'natural', 'uniform', 'briggs', 'superuniform', 'radial' or 'briggsabs'. It shapes the PSF, the restoring beam and the residual image. The model is always fitted with natural weights."}
      robust: {"dtype": "float", "required": false, "info": "Briggs's robustness, from -2 (uniform) to 2 (natural). Needs weighting='briggs'."}
      noise: {"dtype": "str", "required": false, "info": "The noise parameter of 'briggsabs' weighting. Needs weighting='briggsabs'."}
      npixels: {"dtype": "int", "required": false, "info": "The half-width, in uv cells, of the box in which the density of samples is counted. Needs uniform or Briggs weights."}
      uvtaper: {"dtype": "Union[str, List[str]]", "required": false, "info": "A Gaussian taper: one width, or [major, minor, angle]. A width is a FWHM on the sky ('5arcsec') or a HWHM in the uv plane ('20klambda')."}
      psfcutoff: {"dtype": "float", "required": false, "info": "The restoring beam is fitted to the PSF above this level."}
      restoringbeam: {"dtype": "Union[str, List[str]]", "required": false, "info": "A beam in place of the fitted one. Give one FWHM, [major, minor, angle], or 'common' for one beam for all the channels of a cube. The residual is not rescaled."}
      pb: {"dtype": "str", "required": false, "info": "The primary beam to include in the fit. Give 'telescope' for the telescope's model, 'airy' or 'gaussian' for a beam from the dish's diameter ('airy:25m' sets the diameter), an image, or a Jones beam as 'beam_$(corr)_$(reim).fits'. model is then the true sky, not the attenuated one."}
      pbflip: {"dtype": "Union[str, List[str]]", "required": false, "info": "What to reverse in a Jones beam. 'l' takes its first axis as west, as DDFacet does, 'm' reverses the second, and 'hands' swaps X and Y, or R and L. Needs a Jones beam as pb."}
      pbcor: {"dtype": "bool", "required": false, "info": "Also write image.pbcor. Without pb this uses the telescope's beam."}
      pblimit: {"dtype": "float", "required": false, "info": "The lowest gain of the primary beam that is used. Below it the pb image is blank and, if the fit includes a beam, nothing is imaged. As in tclean, a negative value leaves the other images unblanked there."}
      gridder: {"dtype": "str", "required": false, "info": "'mosaic' images all the pointings jointly. Overlapping fields are imaged so in any case; see docs/mosaics.md. 'standard', 'wproject' and 'widefield' change nothing, because w-terms are always applied."}
      sdimage: {"dtype": "Union[File, Directory]", "required": false, "info": "A single-dish image that supplies the short spacings. Its header must give its beam. See docs/mosaics.md."}
      mask: {"dtype": "Union[str, List[str]]", "required": false, "info": "Where the model may be non-zero. Give a CASA or FITS image, a CRTF file or CRTF text, or a list of them."}
      startmodel: {"dtype": "Union[File, Directory, List[File], List[Directory]]", "required": false, "info": "A CASA or FITS image to start from, on any grid. It may also be a sky model of WSClean's or DP3's, or a DIFMAP .mod file. The models of a list are added up or, with deconvolver='mtmfs', are the Taylor terms in their order."}
      positive: {"dtype": "bool", "required": false, "info": "Keep Stokes I at or above zero. Turn it off for absorption in a continuum-subtracted cube; tpolsara then drops I \u2265 |P| too. Needs niter above 0."}
      points: {"dtype": "Union[bool, str]", "required": false, "info": "Fit compact sources as points, off the pixel grid. Bright ones outside the image are fitted too. False keeps the whole sky in pixels. 'auto' is True, unless epsilon is set or there are several blocks. See docs/points.md. Needs niter above 0."}
      components: {"dtype": "Union[str, List[str]]", "required": false, "info": "Sky components of your own, to fit beside the pixels. Give a list of instances of casapurify.parts.Source, or of their names as 'package.module:name'. See docs/extending.md."}
      niter: {"dtype": "Union[int, str]", "required": false, "info": "A cap on iterations; 0 makes the dirty image and the PSF. These are the solver's iterations for each channel, not CLEAN components. 'auto' goes on until the solver converges."}
      prior: {"dtype": "str", "required": false, "info": "What the sky is assumed to be sparse in. It is 'sara' (pixels and eight wavelet bases), 'dirac' (pixels), 'db1' to 'db8' (one Daubechies basis), 'iuwt' or 'iuwt-synthesis' (starlets), 'tv' (gradients) or 'l1+tv'. It may also be a subclass of casapurify.parts.Prior, or its name as 'package.module:name'; see docs/extending.md. Needs niter above 0."}
      reweights: {"dtype": "Union[int, str]", "required": false, "info": "Rounds of reweighting. Each lowers the prior's penalty on the coefficients that are already large, so that bright emission keeps its flux. 0 solves the plain convex problem. 'auto' goes on until the weights reach their floor. Needs niter above 0."}
      neighbourhood: {"dtype": "Union[int, str]", "required": false, "info": "The width of the patch that sets each weight in reweighting. It counts coefficients, and is odd. With 1, each weight depends on its coefficient alone, as in the SARA papers. 'auto' is 3, or 1 for a field only a few beams across. Needs reweighting."}
      epsilon: {"dtype": "Union[float, str]", "required": false, "info": "How closely the model must fit the data. 'auto' measures the noise from the data, so the scale of the weights does not matter. 'chi2' trusts the weights, and uses the SARA papers' bound on \u03c7\u00b2. A number is that multiple of their bound on the norm of the residual. Needs niter above 0."}
      solver: {"dtype": "str", "required": false, "info": "The optimization algorithm. It is 'sdmm', 'pd' (primal-dual), 'rpd' (randomised primal-dual), 'admm' or 'dr' (Douglas-Rachford). 'auto' takes the fastest, SDMM. Needs niter above 0."}
      normal: {"dtype": "str", "required": false, "info": "How the solver convolves with the PSF. 'toeplitz' uses FFTs, and 'lowrank' uses a few eigenvectors of the convolution, which suits sparse uv coverage. 'auto' chooses from the size of the problem. Needs niter above 0."}
      blocks: {"dtype": "Union[int, str]", "required": false, "info": "The number of blocks that the uv plane is split into. The residual of each must meet a noise bound of its own. 'auto' is 1, or 16 with solver='rpd'. Needs niter above 0."}
      deconvolver: {"dtype": "str", "required": false, "info": "Accepted for the sake of tclean's scripts. 'mtmfs' sets nterms to 2 if that is left out. Whatever the value, the sparse solver takes the place of CLEAN."}
      constraint: {"dtype": "str", "required": false, "info": "How I \u2265 |P| is imposed. 'epigraph' splits it as the Polarized SARA paper does, 'cone' projects onto it in closed form, and 'none' imposes only I \u2265 0. Needs niter above 0."}
      faraday: {"dtype": "Union[bool, float, List[float], str]", "required": false, "info": "Fit a rotation measure to each pixel and point. Give True, False, the largest |RM| to search, or [least, most], in rad/m\u00b2. 'auto' fits one if the band is wide enough to show it. See docs/spectra.md. Needs specmode='mfs'."}
      faradaycube: {"dtype": "bool", "required": false, "info": "Also write the cube in Faraday depth. Needs specmode='mfs'."}
      selfcal: {"dtype": "Union[str, List[str]]", "required": false, "info": "Self-calibrate: 'auto' solves whichever terms the data give evidence for. A list such as 'G,K,B,D' names them: gains, delays, bandpasses, D-terms and, as X, the phase between the hands. It may also name pointing, ionosphere, peeling and lightcurves, which differ by direction. 'p' solves only for phases that both hands share, and 'ap' for amplitudes too. The input file is not changed. See docs/calibration.md."}
      refant: {"dtype": "str", "required": false, "info": "The reference station, whose phases are zero. Of a list, the first that has data is taken. Without it, the mean over the stations is zero. Needs selfcal or leakage."}
      solint: {"dtype": "str", "required": false, "info": "The solution interval: 'scan', 'int' or a time such as '60s'. With 'auto', the Bayesian evidence decides how quickly the gains may change. Needs selfcal."}
      totalflux: {"dtype": "Union[float, str]", "required": false, "info": "The known flux in the field, in Jy or as '600mJy'. The gains are scaled so that the model has it. Without it the data keep their flux scale. Needs selfcal."}
      align: {"dtype": "Union[bool, str, List[str]]", "required": false, "info": "Solve for a shift of each file, as files that were self-calibrated apart need. Bands that lie far apart are then imaged on planes of their own, and give the core shift and maps of the index and the RM. 'shift,flux,evpa' also solves for a flux scale and an EVPA offset. See docs/bands.md."}
      jones: {"dtype": "Union[str, List[str]]", "required": false, "info": "Jones terms of your own, to solve for with the image. Give a list of subclasses of casapurify.parts.StationTerm, or of their names as 'package.module:name'. See docs/extending.md."}
      downweight: {"dtype": "Union[bool, str]", "required": false, "info": "Lower the weights of bad data that were not flagged. Both single visibilities and whole stations are found, and the input file is not changed. 'auto' is True, unless epsilon is set or there are several blocks. See docs/calibration.md. Needs niter above 0."}
      gaintable: {"dtype": "Union[File, Directory, List[File], List[Directory]]", "required": false, "info": "Calibration to apply as the data are read: CASA tables, ours among them, or h5parm files."}
      parang: {"dtype": "bool", "required": false, "info": "Undo the parallactic rotation as the data are read, as applycal does. Set it for data that are still in the feeds' frame."}
      outputvis: {"dtype": "File", "required": false, "info": "Write a calibrated copy of the selected data. It is UVFITS if the name ends in .uvfits or .fits, and otherwise a Measurement Set.", "must_exist": false, "path_policies": {"write_parent": true}}
      leakage: {"dtype": "Union[str, List[str]]", "required": false, "info": "The stations whose D-terms are solved with the image. Give them as 'LM,AZ,PV', or 'all'."}
      leakagesources: {"dtype": "Union[str, List[str]]", "required": false, "info": "Other sources of the same session, whose data also decide the D-terms. Each is a file, or a field of vis. They are imaged with the same imsize, cell and selfcal. Needs leakage."}
      mounts: {"dtype": "str", "required": false, "info": "Mounts in place of the file's, as 'LM:nasmyth-l,AZ:nasmyth-r'. The others are alt-az, x-y and equatorial. Needs leakage, selfcal, gaintable, parang or pb."}
      feedoffset: {"dtype": "str", "required": false, "info": "Angles to add to the rotation of stations' feeds, as 'SM:45deg'. Needs leakage, selfcal, gaintable, parang or pb."}
      mueller: {"dtype": "str", "required": false, "info": "A known polarization response of the array. Give an array or a FITS or .npy file with a Mueller matrix (4, 4) in IQUV or a Jones matrix (2, 2), either of which may be followed by the image axes (y, x). Or give a dict or a .npz file with a Jones matrix for each station, which may vary in time. See docs/methods.md."}
      savemodel: {"dtype": "str", "required": false, "info": "'modelcolumn' writes the model to MODEL_DATA. Only the selected rows and channels are written."}
      errormaps: {"dtype": "Union[bool, int]", "required": false, "info": "The number of trials for error maps; True is 16, and the most is 10,000. Each trial solves again with fresh noise, and the maps are the scatter between them."}
      diagnostics: {"dtype": "bool", "required": false, "info": "Also draw diagnostics.png and, in VLBI, closures.png. They are always drawn with leakage, selfcal or align."}
      overwrite: {"dtype": "bool", "required": false, "info": "Replace existing outputs. They are kept until the new ones are complete."}
      restart: {"dtype": "bool", "required": false, "info": "Go on from existing outputs, or from an interrupted run."}
      engine: {"dtype": "str", "required": false, "info": "The gridder: 'auto' or 'ducc0'. 'ducc0' makes every pass over the data with ducc0's wgridder. 'auto' may use a faster gridder in the middle of a solve. The residual image that is written always comes from ducc0."}
      nthreads: {"dtype": "Union[int, str]", "required": false, "info": "Threads in each process. 'auto' is the number of cores that the process may use."}
      memory: {"dtype": "str", "required": false, "info": "The memory for visibilities in each process, as '2GB'. Data that do not fit are read from disk for each pass. 'auto' is half of the free memory."}
      parallel: {"dtype": "bool", "required": false, "info": "Share the job among MPI processes. The command line sets this under mpirun."}
  tsimulate:
    info: "Observe a sky image with noise, and write a Measurement Set."
    command: casapurify.tsimulate
    flavour: {kind: python}
    inputs:
      skymodel: {"dtype": "Union[File, Directory]", "required": true, "info": "A FITS or CASA image of the sky, in Jy/pixel. It may have any Stokes planes and channels. Its reference pixel is the phase centre."}
      vis: {"dtype": "MS", "required": true, "info": "The Measurement Set to write.", "must_exist": false, "path_policies": {"write_parent": true}}
      overwrite: {"dtype": "bool", "required": false, "info": "Replace an existing Measurement Set."}
      cell: {"dtype": "Union[str, List[str]]", "required": false, "info": "The sky's pixel size, in place of its header's."}
      phasecenter: {"dtype": "str", "required": false, "info": "The sky's position, in place of its header's. Needs a coverage that is not an observation's."}
      alpha: {"dtype": "Union[float, str]", "required": false, "info": "The sky's spectral index about the middle of the band, or an image of it."}
      rm: {"dtype": "Union[float, str]", "required": false, "info": "The sky's rotation measure in rad/m\u00b2, or an image of it. The sky's Q and U are those of the middle of the band."}
      coverage: {"dtype": "str", "required": false, "info": "The uv coverage. It is 'random' (variable density), 'spiral' (18 dishes, scaled to the cell), a text file of ITRF X Y Z diameter name lines, or an MS or UVFITS file whose unflagged samples are copied."}
      field: {"dtype": "str", "required": false, "info": "The field whose coverage to copy. Needs an observation as coverage."}
      nvis: {"dtype": "Union[int, str]", "required": false, "info": "The number of rows to draw. 'auto' is 0.4 for each pixel. Needs coverage='random'."}
      duration: {"dtype": "str", "required": false, "info": "The length of the track, centred on transit. Needs an array as coverage."}
      integration: {"dtype": "str", "required": false, "info": "The time between samples. Needs an array as coverage."}
      frequency: {"dtype": "str", "required": false, "info": "The first channel's frequency. Needs a coverage that is not an observation's."}
      nchan: {"dtype": "int", "required": false, "info": "The number of channels. Needs a coverage that is not an observation's."}
      chanwidth: {"dtype": "str", "required": false, "info": "The channel width. Needs a coverage that is not an observation's."}
      feeds: {"dtype": "str", "required": false, "info": "'circular' or 'linear' feeds. Needs a coverage that is not an observation's."}
      chirp: {"dtype": "float", "required": false, "info": "A w to add to every baseline, for spread-spectrum tests. It is given as the fraction of the Nyquist frequency that its chirp reaches at the edge of the field."}
      pb: {"dtype": "str", "required": false, "info": "The primary beam to observe through: 'telescope', 'airy', 'gaussian', or a Jones beam, which turns with the parallactic angle. Needs an array or an observation as coverage."}
      amperror: {"dtype": "float", "required": false, "info": "The rms error of each station's gain in amplitude, as a fraction."}
      phaseerror: {"dtype": "str", "required": false, "info": "The rms error of each station's gain in phase."}
      gaintime: {"dtype": "str", "required": false, "info": "The time over which those errors change. Needs amperror or phaseerror."}
      sigma: {"dtype": "Union[float, str]", "required": false, "info": "The noise in Jy on one real component of one correlation; 0 for none."}
      isnr: {"dtype": "float", "required": false, "info": "The input signal-to-noise ratio of Stokes I, in dB. Needs sigma left out."}
      seed: {"dtype": "int", "required": false, "info": "The seed of the noise and of the random coverage."}
      rm2share: {"dtype": "Union[float, str]", "required": false, "info": "The share of Q and U that lies behind a second screen, from 0 to 1, or an image of it."}
      rm2: {"dtype": "Union[float, str]", "required": false, "info": "The second screen's rotation measure in rad/m\u00b2, or an image of it. Needs an rm2share."}
      rmthickness: {"dtype": "Union[float, str]", "required": false, "info": "The extent \u0394\u03c6 in rad/m\u00b2 of a slab that emits and rotates, or an image of it. It leaves sin(\u0394\u03c6\u00b7\u03bb\u00b2)/(\u0394\u03c6\u00b7\u03bb\u00b2) of Q and U."}
      rmdispersion: {"dtype": "Union[float, str]", "required": false, "info": "The deviation \u03c3 in rad/m\u00b2 of a turbulent screen's RM, or an image of it. It leaves exp(\u22122\u03c3\u00b2\u03bb\u2074) of Q and U."}
  tmeasure:
    info: "Measure a ring and its polarization in a Stokes cube."
    command: casapurify.tmeasure
    flavour: {kind: python}
    inputs:
      imagename: {"dtype": "Union[File, Directory]", "required": true, "info": "A FITS or CASA image, usually a model. It needs Stokes I, and Q and U for the polarization."}
      cell: {"dtype": "Union[str, List[str]]", "required": false, "info": "The pixel size, in place of the header's."}
      channel: {"dtype": "int", "required": false, "info": "The channel of a cube."}
      blur: {"dtype": "str", "required": false, "info": "The FWHM of the circular Gaussian that is applied before measuring."}
      ringblur: {"dtype": "str", "required": false, "info": "A blur for the ring's shape alone, in place of blur."}
  tplot:
    info: "Draw a figure from stored outputs, or from any Stokes cube."
    command: casapurify.tplot
    flavour: {kind: python}
    inputs:
      imagename: {"dtype": "File", "required": true, "info": "The imagename of a run, or any Stokes cube as a FITS file or a CASA image. The outputs of tclean serve too.", "must_exist": false, "path_policies": {"access_parent": true}}
      outfile: {"dtype": "File", "required": false, "info": "The figure's file, as PDF, SVG or PNG by its suffix. An earlier one is replaced. If it is left out, the figure is only returned.", "must_exist": false, "path_policies": {"write_parent": true}}
      show: {"dtype": "str", "required": false, "info": "What is drawn in colour. It is one of image, model, residual, poli, polf, alpha, rm, mom0, mom1, mom2, ndepths, rm1, rm2, rm3, poli1, poli2, poli3, fdf.mom0, fdf.mom1, fdf.mom2, spectrum for a source's or a line's, or lightcurve. 'auto' is the image, or mom0 for a line."}
      stokes: {"dtype": "str", "required": false, "info": "The Stokes parameter to draw, if not the first. Needs an image, model or residual."}
      channel: {"dtype": "int", "required": false, "info": "One channel of a cube, from 0, in place of all of them."}
      blur: {"dtype": "str", "required": false, "info": "Draw the model under a round Gaussian of this FWHM, in place of the restored image. Needs the model or its polarization."}
      source: {"dtype": "int", "required": false, "info": "The row of the source list, from 0, whose spectrum or light curve is drawn. By default it is the brightest. Needs show='spectrum' or 'lightcurve'."}
      contours: {"dtype": "Union[bool, str, List[float]]", "required": false, "info": "Whether to draw contours of Stokes I, or their levels in the image's unit. 'auto' draws them unless the view is over a hundred beams wide. Needs a map."}
      ticks: {"dtype": "str", "required": false, "info": "Ticks along the 'evpa' or the magnetic 'field', or 'none'. 'auto' draws the EVPA on an intensity. Needs a map."}
      derotate: {"dtype": "Union[bool, str]", "required": false, "info": "Whether the ticks have the Faraday rotation undone. 'auto' undoes it if the RM is known. Needs ticks."}
      zoom: {"dtype": "Union[bool, str, List[str]]", "required": false, "info": "Whether to frame the emission, or the view's size as one or two angles. Needs a map."}
      offset: {"dtype": "List[str]", "required": false, "info": "The middle of the view, as angles east and north of the image's centre. Needs a map."}
      coordinates: {"dtype": "str", "required": false, "info": "The axes show the 'sky', or the 'offset' from the centre. 'auto' takes offsets below 2\u2033. Needs a map."}
      limits: {"dtype": "List[float]", "required": false, "info": "The ends of the colour scale, in the file's unit, or in percent for polf. Needs a map."}
      rmcenter: {"dtype": "float", "required": false, "info": "The RM in rad/m\u00b2 that takes the middle colour, such as the Galaxy's. By default it is the map's median. Needs a map of RM and no limits."}
      title: {"dtype": "str", "required": false, "info": "The title. 'auto' is the target and the frequency."}
  tstat:
    info: "Measure the flux, polarization, spectral index and RM of regions."
    command: casapurify.tstat
    flavour: {kind: python}
    inputs:
      imagename: {"dtype": "File", "required": true, "info": "The imagename of a run, or any Stokes cube as a FITS file or a CASA image. The outputs of tclean serve too.", "must_exist": false, "path_policies": {"access_parent": true}}
      region: {"dtype": "Union[File, str, List[File], List[str]]", "required": true, "info": "A CRTF or DS9 region, as text or as a file, or a list of them. The shapes of one are summed together."}
      separate: {"dtype": "bool", "required": false, "info": "Measure each shape of a region by itself, and return a list."}
      channel: {"dtype": "int", "required": false, "info": "One channel of a cube, from 0, in place of all of them."}
      outfile: {"dtype": "File", "required": false, "info": "A table with a row for each region, as CSV, ECSV, FITS or LaTeX by its suffix. An earlier one is replaced.", "must_exist": false, "path_policies": {"write_parent": true}}
