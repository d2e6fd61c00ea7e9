"""Translate the .HEAD file of an AFNI dataset into a NIfTI header, so that its .BRIK file is read like an .img file."""

import io

import nibabel as nib
from nibabel.brikhead import AFNIHeader
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.formats.stream import Stream

_TEMPLATE_VIEW = 2  # +tlrc, where 0 is +orig and 1 is +acpc
_MILLISECONDS = 77001  # AFNI's code for this unit of the time step


def read_head(stream: Stream) -> tuple[nib.Nifti1Header, NDArray | None]:
    """Return the NIfTI header that says the same as a .HEAD file, and each volume's scale factor if it has any."""
    try:
        afni = AFNIHeader.from_fileobj(io.StringIO(b"".join(stream.pieces()).decode("latin-1").strip(), None))
        dtype = afni.get_data_dtype()
        raw = nib.nifti2.Nifti2PairHeader(endianness=">" if dtype.str[0] == ">" else "<")
        raw.set_data_dtype(dtype)
        raw.set_data_shape(afni.get_data_shape())
        # The +tlrc view stands for any template, so the template's name decides the code.
        template = "mni" if afni.info.get("TEMPLATE_SPACE", "").startswith("MNI") else "talairach"
        raw.set_sform(
            afni.get_affine(), template if afni.info["SCENE_DATA"][0] == _TEMPLATE_VIEW else "scanner"
        )
        raw["pixdim"][4] = afni.get_zooms()[3]
        raw.set_xyzt_units("mm", "msec" if _MILLISECONDS in afni.info.get("TAXIS_NUMS", ())[2:3] else "sec")
        return raw, afni.get_data_scaling()
    except Exception as error:  # nibabel fails in many ways
        raise InputError(
            f"{stream.path}: cannot be read as an AFNI header ({str(error)[:60]!r}). Copy it again, or convert the "
            "dataset with 3dAFNItoNIFTI."
        ) from None
