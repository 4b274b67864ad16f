<?xml version="1.0" encoding="UTF-8"?>
<!--
  The one statement of tdobclean's parameters. Those that tclean has come first, in its order.
  A value of type "any" is a Python literal. Beyond CASA's format, a parameter may have:
    minimum, maximum   its range
    treatment          "ignored" or "refused" for tclean's, "added" for ours; none means honoured as in tclean
    refuses            choices that tclean has and tdobclean does not
-->
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
<task type="function" name="tdobclean" category="imaging">
  <shortdescription>Image interferometer data with DoB-CLEAN</shortdescription>
  <description>
Takes tclean's parameters and writes tclean's products, but needs no mask, scales or threshold.
The .model product is the image to use: smooth, sharper than the beam, and a fit to the visibilities.
Returns a dictionary with the reason for stopping, the flux, the noise, the fit and the widths used.
  </description>
  <input>
    <param name="vis" type="any">
      <shortdescription>MeasurementSet or UVFITS file to image, or a list of them</shortdescription>
      <value>''</value>
    </param>
    <param name="selectdata" type="bool">
      <shortdescription>Apply the selection parameters</shortdescription>
      <value>True</value>
    </param>
    <param name="field" type="any" subparam="true">
      <shortdescription>Fields to image, by number or name; empty takes all</shortdescription>
      <value>''</value>
    </param>
    <param name="spw" type="any" subparam="true">
      <shortdescription>Spectral windows and channels, such as '0:5~60,2'</shortdescription>
      <value>''</value>
    </param>
    <param name="timerange" type="any" subparam="true">
      <shortdescription>Times to image, such as '09:00:00~11:30:00'</shortdescription>
      <value>''</value>
    </param>
    <param name="uvrange" type="any" subparam="true">
      <shortdescription>Baseline lengths to image, such as '0.1~8Glambda' or '&lt;2km'</shortdescription>
      <value>''</value>
    </param>
    <param name="antenna" type="any" subparam="true">
      <shortdescription>Stations or baselines, such as '!MK'</shortdescription>
      <value>''</value>
    </param>
    <param name="scan" type="any" subparam="true">
      <shortdescription>Scan numbers</shortdescription>
      <value>''</value>
    </param>
    <param name="observation" type="any" subparam="true">
      <shortdescription>Observation numbers</shortdescription>
      <value>''</value>
    </param>
    <param name="intent" type="any" subparam="true">
      <shortdescription>Scan intents, such as '*TARGET*'</shortdescription>
      <value>''</value>
    </param>
    <param name="datacolumn" type="string">
      <shortdescription>Column to image; 'corrected' falls back on 'data'</shortdescription>
      <value>corrected</value>
      <allowed kind="enum">
        <value>corrected</value><value>data</value>
      </allowed>
    </param>
    <param name="imagename" type="any">
      <shortdescription>Start of every product's name</shortdescription>
      <value>''</value>
    </param>
    <param name="imsize" type="any">
      <shortdescription>Pixels on a side, or [nx, ny]; empty chooses from the data</shortdescription>
      <value>[]</value>
    </param>
    <param name="cell" type="any">
      <shortdescription>Pixel size, such as '0.1mas', or [x, y]; empty chooses from the data</shortdescription>
      <value>[]</value>
    </param>
    <param name="phasecenter" type="any">
      <shortdescription>Image centre: a field number, a direction such as 'ICRS 12h30m49.4 +12d23m28', or an offset east and north such as '+3mas -25mas'</shortdescription>
      <value>''</value>
    </param>
    <param name="stokes" type="string">
      <shortdescription>Polarisation planes to image</shortdescription>
      <value>I</value>
      <allowed kind="enum">
        <value>I</value><value>Q</value><value>U</value><value>V</value>
        <value>IV</value><value>QU</value><value>IQ</value><value>UV</value>
        <value>IQUV</value><value>RR</value><value>LL</value><value>XX</value>
        <value>YY</value><value>RRLL</value><value>XXYY</value><value>pseudoI</value>
      </allowed>
    </param>
    <param name="projection" type="string">
      <shortdescription>Map projection</shortdescription>
      <value>SIN</value>
    </param>
    <param name="startmodel" type="any">
      <shortdescription>Image, or list of images, to start from; any grid</shortdescription>
      <value>''</value>
    </param>
    <param name="specmode" type="string">
      <shortdescription>One continuum plane; a cube in a fixed frame, in the data's own or in a moving target's; or Taylor terms via a cube</shortdescription>
      <value>mfs</value>
      <allowed kind="enum">
        <value>mfs</value><value>cont</value><value>cube</value><value>cubedata</value><value>cubesource</value>
        <value>mvc</value>
      </allowed>
    </param>
    <param name="reffreq" type="any" subparam="true">
      <shortdescription>Frequency that labels the continuum plane</shortdescription>
      <value>''</value>
    </param>
    <param name="nchan" type="int" minimum="-1" subparam="true">
      <shortdescription>Channels in the cube; -1 covers the selected data</shortdescription>
      <value>-1</value>
    </param>
    <param name="start" type="any" subparam="true">
      <shortdescription>First channel: a number, a frequency or a velocity</shortdescription>
      <value>''</value>
    </param>
    <param name="width" type="any" subparam="true">
      <shortdescription>Channel width: a number of channels, a frequency or a velocity</shortdescription>
      <value>''</value>
    </param>
    <param name="outframe" type="string" subparam="true">
      <shortdescription>Spectral frame of the cube</shortdescription>
      <value>LSRK</value>
      <allowed kind="enum">
        <value>LSRK</value><value>LSRD</value><value>BARY</value><value>GEO</value>
        <value>TOPO</value><value>GALACTO</value><value>LGROUP</value><value>CMB</value>
        <value>REST</value><value></value>
      </allowed>
    </param>
    <param name="veltype" type="string" subparam="true">
      <shortdescription>Velocity convention of start and width</shortdescription>
      <value>radio</value>
      <allowed kind="enum">
        <value>radio</value><value>optical</value><value>z</value><value>ratio</value>
        <value>beta</value><value>relativistic</value><value>gamma</value>
      </allowed>
    </param>
    <param name="restfreq" type="any" subparam="true">
      <shortdescription>Rest frequency of the line</shortdescription>
      <value>[]</value>
    </param>
    <param name="interpolation" type="string" subparam="true">
      <shortdescription>How data channels are carried to image channels</shortdescription>
      <value>linear</value>
      <allowed kind="enum">
        <value>nearest</value><value>linear</value><value>cubic</value>
      </allowed>
    </param>
    <param name="perchanweightdensity" type="bool" subparam="true">
      <shortdescription>Work out Briggs and uniform weights for each channel apart</shortdescription>
      <value>True</value>
    </param>
    <param name="gridder" type="string" refuses="awp2 awphpg imagemosaic">
      <shortdescription>Gridding method</shortdescription>
      <value>standard</value>
      <allowed kind="enum">
        <value>standard</value><value>wproject</value><value>mosaic</value><value>widefield</value>
        <value>ft</value><value>gridft</value><value>wprojectft</value><value>mosaicft</value>
        <value>ftmosaic</value><value>awproject</value><value>awprojectft</value>
      </allowed>
    </param>
    <param name="facets" type="int" minimum="1">
      <shortdescription>Facets on a side of a continuum image, each gridded about its own centre</shortdescription>
      <value>1</value>
    </param>
    <param name="psfphasecenter" type="any" subparam="true">
      <shortdescription>Where a mosaic's PSF and restoring beam are measured</shortdescription>
      <value>''</value>
    </param>
    <param name="wprojplanes" type="int" minimum="-1" subparam="true">
      <shortdescription>Planes in w; -1 chooses from the data</shortdescription>
      <value>1</value>
    </param>
    <param name="vptable" type="string" subparam="true">
      <shortdescription>Table of voltage patterns to use for the primary beam</shortdescription>
      <value></value>
    </param>
    <param name="mosweight" type="bool" subparam="true">
      <shortdescription>Weight each field of a mosaic apart</shortdescription>
      <value>True</value>
    </param>
    <param name="aterm" type="bool" subparam="true">
      <shortdescription>Correct for the aperture's illumination in A-projection</shortdescription>
      <value>True</value>
    </param>
    <param name="psterm" type="bool" subparam="true">
      <shortdescription>Add a spheroidal function to A-projection's kernel</shortdescription>
      <value>False</value>
    </param>
    <param name="wbawp" type="bool" subparam="true">
      <shortdescription>Give each spectral window its own aperture in A-projection</shortdescription>
      <value>True</value>
    </param>
    <param name="conjbeams" type="bool" subparam="true">
      <shortdescription>Grid with the primary beam of the conjugate frequency</shortdescription>
      <value>False</value>
    </param>
    <param name="cfcache" type="string" subparam="true">
      <shortdescription>Folder for awproject's convolution functions; by default imagename.cf</shortdescription>
      <value></value>
    </param>
    <param name="usepointing" type="bool" subparam="true">
      <shortdescription>Take a mosaic's directions from the POINTING table</shortdescription>
      <value>False</value>
    </param>
    <param name="computepastep" type="double" minimum="0" subparam="true">
      <shortdescription>Degrees of parallactic angle after which A-projection's functions are computed anew</shortdescription>
      <value>360.0</value>
    </param>
    <param name="rotatepastep" type="double" minimum="0" subparam="true">
      <shortdescription>Degrees of parallactic angle after which they are turned</shortdescription>
      <value>360.0</value>
    </param>
    <param name="pointingoffsetsigdev" type="any" subparam="true">
      <shortdescription>With usepointing, the arcseconds within which awproject groups antennas, and times</shortdescription>
      <value>[]</value>
    </param>
    <param name="pblimit" type="double" minimum="-1" maximum="1" subparam="true">
      <shortdescription>Primary-beam gain below which pixels are masked; negative masks none</shortdescription>
      <value>0.2</value>
    </param>
    <param name="normtype" type="string" subparam="true">
      <shortdescription>Whether a mosaic's images hold the sky times the primary beam, the sky, or the sky times its square</shortdescription>
      <value>flatnoise</value>
      <allowed kind="enum">
        <value>flatnoise</value><value>flatsky</value><value>pbsquare</value>
      </allowed>
    </param>
    <param name="deconvolver" type="string">
      <shortdescription>'mtmfs' fits Taylor terms. Ignored otherwise, since the minor cycle is DoB-CLEAN's</shortdescription>
      <value>hogbom</value>
    </param>
    <param name="scales" type="any" treatment="ignored">
      <shortdescription>Scales of CASA's own minor cycle; see widths</shortdescription>
      <value>[]</value>
    </param>
    <param name="nterms" type="int" minimum="1">
      <shortdescription>Taylor terms of the spectrum, with deconvolver='mtmfs'</shortdescription>
      <value>2</value>
    </param>
    <param name="smallscalebias" type="double" treatment="ignored">
      <shortdescription>Scale bias of CASA's own minor cycle</shortdescription>
      <value>0.0</value>
    </param>
    <param name="fusedthreshold" type="any" treatment="ignored">
      <shortdescription>Switching level of CASA's own minor cycle</shortdescription>
      <value>0.0</value>
    </param>
    <param name="largestscale" type="int" treatment="ignored">
      <shortdescription>Largest scale of CASA's own minor cycle</shortdescription>
      <value>-1</value>
    </param>
    <param name="restoration" type="bool">
      <shortdescription>Write the restored image</shortdescription>
      <value>True</value>
    </param>
    <param name="restoringbeam" type="any" subparam="true">
      <shortdescription>'common', one width, or [major, minor, angle]; empty takes the fitted beam</shortdescription>
      <value>[]</value>
    </param>
    <param name="pbcor" type="bool" subparam="true">
      <shortdescription>Also write the restored image divided by the primary beam</shortdescription>
      <value>False</value>
    </param>
    <param name="outlierfile" type="string">
      <shortdescription>Text file that describes further fields, which are fitted together with the image</shortdescription>
      <value></value>
    </param>
    <param name="weighting" type="string">
      <shortdescription>Weighting of the visibilities</shortdescription>
      <value>natural</value>
      <allowed kind="enum">
        <value>natural</value><value>uniform</value><value>briggs</value><value>briggsabs</value>
        <value>briggsbwtaper</value><value>superuniform</value><value>radial</value>
      </allowed>
    </param>
    <param name="robust" type="double" minimum="-2" maximum="2" subparam="true">
      <shortdescription>Briggs robustness, from -2 (uniform) to 2 (natural)</shortdescription>
      <value>0.5</value>
    </param>
    <param name="noise" type="any" subparam="true">
      <shortdescription>Noise level of weighting='briggsabs'</shortdescription>
      <value>'1.0Jy'</value>
    </param>
    <param name="npixels" type="int" minimum="0" subparam="true">
      <shortdescription>Width, in uv cells, of the box in which weights are counted</shortdescription>
      <value>0</value>
    </param>
    <param name="uvtaper" type="any" subparam="true">
      <shortdescription>Gaussian taper: one width or [major, minor, angle], on the sky or in wavelengths</shortdescription>
      <value>['']</value>
    </param>
    <param name="niter" type="int" minimum="-1">
      <shortdescription>Most components to add to each plane; -1 runs until converged, 0 makes the dirty image</shortdescription>
      <value>-1</value>
    </param>
    <param name="gain" type="double" minimum="0" maximum="1">
      <shortdescription>Loop gain of refit=False</shortdescription>
      <value>0.1</value>
    </param>
    <param name="threshold" type="any">
      <shortdescription>Stop at this peak residual, in Jy or with a unit</shortdescription>
      <value>0.0</value>
    </param>
    <param name="nsigma" type="double" minimum="0">
      <shortdescription>Stop at a peak residual of this many times the noise</shortdescription>
      <value>0.0</value>
    </param>
    <param name="cycleniter" type="int" treatment="ignored">
      <shortdescription>Length of CASA's own minor cycle</shortdescription>
      <value>-1</value>
    </param>
    <param name="cyclefactor" type="double" treatment="ignored">
      <shortdescription>Depth of CASA's own minor cycle</shortdescription>
      <value>1.0</value>
    </param>
    <param name="minpsffraction" type="double" treatment="ignored">
      <shortdescription>Greatest depth of CASA's own minor cycle</shortdescription>
      <value>0.05</value>
    </param>
    <param name="maxpsffraction" type="double" treatment="ignored">
      <shortdescription>Least depth of CASA's own minor cycle</shortdescription>
      <value>0.8</value>
    </param>
    <param name="interactive" type="bool">
      <shortdescription>Open a window between major cycles to draw the mask</shortdescription>
      <value>False</value>
    </param>
    <param name="nmajor" type="int" minimum="-1">
      <shortdescription>Most major cycles after the first; -1 sets no limit</shortdescription>
      <value>-1</value>
    </param>
    <param name="fullsummary" type="bool">
      <shortdescription>Return every figure of each minor cycle in summaryminor</shortdescription>
      <value>False</value>
    </param>
    <param name="usemask" type="string">
      <shortdescription>Where the mask comes from</shortdescription>
      <value>user</value>
      <allowed kind="enum">
        <value>user</value><value>pb</value><value>auto-multithresh</value>
      </allowed>
    </param>
    <param name="mask" type="any" subparam="true">
      <shortdescription>Where components may be centred: a region, a region file, an image, or a list of them</shortdescription>
      <value>''</value>
    </param>
    <param name="pbmask" type="double" minimum="0" maximum="1" subparam="true">
      <shortdescription>Primary-beam gain below which no component is centred</shortdescription>
      <value>0.0</value>
    </param>
    <param name="sidelobethreshold" type="double" minimum="0" subparam="true">
      <shortdescription>Automatic mask: level in units of the peak's sidelobes</shortdescription>
      <value>3.0</value>
    </param>
    <param name="noisethreshold" type="double" minimum="0" subparam="true">
      <shortdescription>Automatic mask: level in units of the noise</shortdescription>
      <value>5.0</value>
    </param>
    <param name="lownoisethreshold" type="double" minimum="0" subparam="true">
      <shortdescription>Automatic mask: level down to which regions grow</shortdescription>
      <value>1.5</value>
    </param>
    <param name="negativethreshold" type="double" minimum="0" subparam="true">
      <shortdescription>Automatic mask: level for negative features; 0 leaves them out</shortdescription>
      <value>0.0</value>
    </param>
    <param name="smoothfactor" type="double" minimum="0" subparam="true">
      <shortdescription>Automatic mask: smoothing, in beams</shortdescription>
      <value>1.0</value>
    </param>
    <param name="minbeamfrac" type="double" subparam="true">
      <shortdescription>Automatic mask: smallest region kept, in beams</shortdescription>
      <value>0.3</value>
    </param>
    <param name="cutthreshold" type="double" minimum="0" subparam="true">
      <shortdescription>Automatic mask: where the smoothed mask is cut</shortdescription>
      <value>0.01</value>
    </param>
    <param name="growiterations" type="int" minimum="0" subparam="true">
      <shortdescription>Automatic mask: most steps of growth</shortdescription>
      <value>75</value>
    </param>
    <param name="dogrowprune" type="bool" subparam="true">
      <shortdescription>Automatic mask: prune again after growing</shortdescription>
      <value>True</value>
    </param>
    <param name="minpercentchange" type="double" subparam="true">
      <shortdescription>Automatic mask: change below which a channel's mask is final</shortdescription>
      <value>-1.0</value>
    </param>
    <param name="verbose" type="bool" subparam="true">
      <shortdescription>Automatic mask: log each channel</shortdescription>
      <value>False</value>
    </param>
    <param name="fastnoise" type="bool" subparam="true">
      <shortdescription>Automatic mask: take the quick estimate of the noise</shortdescription>
      <value>True</value>
    </param>
    <param name="restart" type="bool">
      <shortdescription>Go on from existing products; False writes to the next free name instead</shortdescription>
      <value>True</value>
    </param>
    <param name="savemodel" type="string">
      <shortdescription>Store the model's visibilities in the MeasurementSet, once, at the end</shortdescription>
      <value>none</value>
      <allowed kind="enum">
        <value>none</value><value>virtual</value><value>modelcolumn</value>
      </allowed>
    </param>
    <param name="calcres" type="bool">
      <shortdescription>Compute the first residual; False takes the existing one</shortdescription>
      <value>True</value>
    </param>
    <param name="calcpsf" type="bool">
      <shortdescription>Compute the PSF; False takes the existing one</shortdescription>
      <value>True</value>
    </param>
    <param name="psfcutoff" type="double" minimum="0" maximum="0.99" subparam="true">
      <shortdescription>Level above which the PSF's main lobe is fitted</shortdescription>
      <value>0.35</value>
    </param>
    <param name="parallel" type="bool">
      <shortdescription>Share a cube's channels, or a continuum image's rows, among Dask workers</shortdescription>
      <value>False</value>
    </param>
    <param name="scheduler" type="string" treatment="added" subparam="true">
      <shortdescription>Address of a running Dask scheduler; empty starts workers on this machine</shortdescription>
      <value></value>
    </param>
    <param name="nworkers" type="int" minimum="0" treatment="added" subparam="true">
      <shortdescription>Workers to start on this machine; 0 takes one for each core</shortdescription>
      <value>0</value>
    </param>
    <param name="refit" type="bool" treatment="added">
      <shortdescription>Solve for all fluxes together; False runs the method as published</shortdescription>
      <value>True</value>
    </param>
    <param name="widths" type="any" treatment="added">
      <shortdescription>Scales, each 1 / uv radius, in pixels or as angles; empty takes them from the uv gaps</shortdescription>
      <value>[]</value>
    </param>
    <param name="nangles" type="int" minimum="1" maximum="16" treatment="added">
      <shortdescription>Directions of the elliptical atoms</shortdescription>
      <value>4</value>
    </param>
    <param name="positive" type="any" treatment="added">
      <shortdescription>Allow no negative flux; 'auto' does so for total intensity in continuum only</shortdescription>
      <value>'auto'</value>
    </param>
    <param name="selfcal" type="any" treatment="added">
      <shortdescription>Self-calibrate a copy of the data: 'auto', or a schedule such as ['point', 'p:60s', 'ap:30min']</shortdescription>
      <value>''</value>
    </param>
    <param name="fillscales" type="double" minimum="0" maximum="1" treatment="added">
      <shortdescription>Fraction of the unmeasured scales to add to the model, interpolated from their neighbours</shortdescription>
      <value>0.0</value>
    </param>
    <param name="modelclip" type="double" minimum="0" maximum="1" treatment="added">
      <shortdescription>Once converged, zero the model below this fraction of its peak and go on from there</shortdescription>
      <value>0.0</value>
    </param>
    <param name="modelblur" type="double" minimum="0" treatment="added">
      <shortdescription>Once converged, blur the model by this fraction of the beam and go on from there</shortdescription>
      <value>0.0</value>
    </param>
    <param name="hogbomniter" type="int" minimum="0" treatment="added">
      <shortdescription>Iterations of a last pass of Hogbom CLEAN</shortdescription>
      <value>0</value>
    </param>
    <param name="addresidual" type="bool" treatment="added">
      <shortdescription>Also write .modelplusresidual, in Jy/pixel</shortdescription>
      <value>False</value>
    </param>
    <param name="scalecube" type="bool" treatment="added">
      <shortdescription>Also write .scales, the model split by scale</shortdescription>
      <value>False</value>
    </param>
    <param name="complist" type="bool" treatment="added">
      <shortdescription>Also write the components as a CASA component list, .cl</shortdescription>
      <value>False</value>
    </param>
    <param name="fits" type="bool" treatment="added">
      <shortdescription>Also write the model, restored image and residual as FITS files</shortdescription>
      <value>False</value>
    </param>
    <param name="report" type="bool" treatment="added">
      <shortdescription>Write .report.html, and its figures in .report</shortdescription>
      <value>False</value>
    </param>
    <param name="overwrite" type="bool" treatment="added">
      <shortdescription>Start afresh, and replace the products of an earlier run with this imagename</shortdescription>
      <value>False</value>
    </param>
    <param name="joint" type="bool" treatment="added">
      <shortdescription>Fit neighbouring channels and Stokes planes together; False fits each plane alone</shortdescription>
      <value>True</value>
    </param>
    <param name="uncertainty" type="bool" treatment="added">
      <shortdescription>Also write .model.error and .sources.ecsv, which say how sure the model is</shortdescription>
      <value>False</value>
    </param>
    <param name="findoutliers" type="bool" treatment="added">
      <shortdescription>Find bright sources beyond the image, and model each in a small field of its own</shortdescription>
      <value>True</value>
    </param>
    <param name="fitgains" type="bool" treatment="added">
      <shortdescription>Fit the stations' gains together with the sky, so that calibration errors stay out of .model</shortdescription>
      <value>True</value>
    </param>
    <param name="totalflux" type="any" treatment="added">
      <shortdescription>With selfcal, the total flux density that sets the flux scale, such as '1.2Jy'; by default the data's own</shortdescription>
      <value>''</value>
    </param>
    <param name="solveuvrange" type="string" treatment="added">
      <shortdescription>The baselines that gains are solved on, such as '&gt;50klambda' or '0.1~4km'; by default all</shortdescription>
      <value></value>
    </param>
    <param name="sharpbeam" type="any" treatment="added">
      <shortdescription>The beam of .sharp, as a width or [major, minor, angle]; by default the finest that the data support</shortdescription>
      <value>''</value>
    </param>
    <param name="crosscheck" type="bool" treatment="added">
      <shortdescription>Also image two independent halves of the data, and compare them in the report and the source table</shortdescription>
      <value>False</value>
    </param>
    <param name="modelfit" type="any" treatment="added">
      <shortdescription>Also fit a few Gaussians to the visibilities: 'auto', their number, or a Difmap model to start from</shortdescription>
      <value>''</value>
    </param>
    <param name="sdimage" type="string" treatment="added">
      <shortdescription>A single dish's map or cube, in Jy/beam or K, to fit together with the visibilities</shortdescription>
      <value></value>
    </param>
    <param name="pbimage" type="string" treatment="added">
      <shortdescription>An image of the primary beam, to use in place of CASA's</shortdescription>
      <value></value>
    </param>
    <param name="savepowerlaws" type="bool" treatment="added">
      <shortdescription>With Taylor terms and savemodel='modelcolumn', store the fitted power laws and not the polynomial</shortdescription>
      <value>False</value>
    </param>
    <constraints>
      <when param="selectdata">
        <equals value="True">
          <default param="field"/><default param="spw"/><default param="timerange"/>
          <default param="uvrange"/><default param="antenna"/><default param="scan"/>
          <default param="observation"/><default param="intent"/>
        </equals>
      </when>
      <when param="specmode">
        <equals value="mfs">
          <default param="reffreq"/>
        </equals>
        <equals value="cont">
          <default param="reffreq"/>
        </equals>
        <equals value="cube">
          <default param="nchan"/><default param="start"/><default param="width"/>
          <default param="outframe"/><default param="veltype"/><default param="restfreq"/>
          <default param="interpolation"/><default param="perchanweightdensity"/>
        </equals>
        <equals value="cubedata">
          <default param="nchan"/><default param="start"/><default param="width"/>
          <default param="veltype"/><default param="restfreq"/><default param="interpolation"/>
          <default param="perchanweightdensity"/>
        </equals>
        <equals value="mvc">
          <default param="reffreq"/><default param="nchan"/>
        </equals>
      </when>
      <when param="gridder">
        <equals value="standard">
          <default param="vptable"/><default param="pblimit"/>
        </equals>
        <equals value="wproject">
          <default param="wprojplanes"/><default param="vptable"/><default param="pblimit"/>
        </equals>
        <equals value="widefield">
          <default param="wprojplanes"/><default param="vptable"/><default param="pblimit"/>
        </equals>
        <equals value="mosaic">
          <default param="psfphasecenter"/><default param="vptable"/><default param="mosweight"/>
          <default param="conjbeams"/><default param="usepointing"/><default param="pblimit"/>
          <default param="normtype"/>
        </equals>
        <equals value="awproject">
          <default param="wprojplanes"/><default param="aterm"/><default param="psterm"/><default param="wbawp"/>
          <default param="conjbeams"/><default param="cfcache"/><default param="usepointing"/>
          <default param="computepastep"/><default param="rotatepastep"/><default param="pointingoffsetsigdev"/>
          <default param="pblimit"/><default param="normtype"/>
        </equals>
      </when>
      <when param="restoration">
        <equals value="True">
          <default param="restoringbeam"/><default param="pbcor"/>
        </equals>
      </when>
      <when param="weighting">
        <equals value="natural">
          <default param="uvtaper"/>
        </equals>
        <equals value="uniform">
          <default param="uvtaper"/>
        </equals>
        <equals value="radial">
          <default param="uvtaper"/>
        </equals>
        <equals value="briggs">
          <default param="robust"/><default param="npixels"/><default param="uvtaper"/>
        </equals>
        <equals value="briggsabs">
          <default param="robust"/><default param="noise"/><default param="npixels"/>
          <default param="uvtaper"/>
        </equals>
        <equals value="briggsbwtaper">
          <default param="robust"/><default param="uvtaper"/>
        </equals>
        <equals value="superuniform">
          <default param="npixels"/><default param="uvtaper"/>
        </equals>
      </when>
      <when param="usemask">
        <equals value="user">
          <default param="mask"/><default param="pbmask"/>
        </equals>
        <equals value="pb">
          <default param="pbmask"/>
        </equals>
        <equals value="auto-multithresh">
          <default param="pbmask"/><default param="sidelobethreshold"/><default param="noisethreshold"/>
          <default param="lownoisethreshold"/><default param="negativethreshold"/><default param="smoothfactor"/>
          <default param="minbeamfrac"/><default param="cutthreshold"/><default param="growiterations"/>
          <default param="dogrowprune"/><default param="minpercentchange"/><default param="verbose"/>
          <default param="fastnoise"/>
        </equals>
      </when>
      <when param="calcpsf">
        <equals value="True">
          <default param="psfcutoff"/>
        </equals>
      </when>
      <when param="parallel">
        <equals value="True">
          <default param="scheduler"/><default param="nworkers"/>
        </equals>
      </when>
    </constraints>
  </input>
</task>
</casaxml>
