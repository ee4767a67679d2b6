"""SPECT scans of three unequal points, and CT series, written without gpurecon. Places are in DICOM's axes."""

from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, generate_uid

POINTS = {(30, -12, 10): 3.0, (-24, 18, -14): 2.0, (6, 36, 2): 1.0}
BINS, ROWS, BIN_SIZE, ROW_SIZE = 32, 12, 4.0, 5.0
WINDOWS = (126, 154), (119, 126), (154, 161)
STUDY = dict(
    PatientName="Phantom^Três <b>",
    PatientID="P7",
    StudyDate="20260304",
    StudyTime="101112",
    StudyInstanceUID="1.2.3.4",
    FrameOfReferenceUID="1.2.3.5",
)


def frames(angles):
    """`[view, row, column]`. At angle t the head is at (sin t, cos t), columns run along (-cos t, sin t), rows to the
    feet.
    """
    t = np.radians(angles)[:, None, None]
    across, down = (np.arange(BINS) - (BINS - 1) / 2) * BIN_SIZE, (np.arange(ROWS)[:, None] - (ROWS - 1) / 2) * ROW_SIZE
    return sum(
        500 * size * np.exp(-((across + x * np.cos(t) - y * np.sin(t)) ** 2 + (down + z) ** 2) / 50)
        for (x, y, z), size in POINTS.items()
    ).round()


def orbit(start, sign, heads):
    """The angles of each head; between them they make a turn in 36 views."""
    return [start + 180 * head + sign * 10 * np.arange(36 // heads) for head in range(heads)]


def windowed(heads, windows):
    """`[window, view, row, column]`: the side windows are flat, at 8 and 4."""
    peak = frames(np.concatenate(heads))
    return np.array([peak, np.full_like(peak, 8), np.full_like(peak, 4)][:windows])


def item(**attributes):
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def save(path, values, **attributes):
    dataset = item(SpecificCharacterSet="ISO_IR 192", SOPInstanceUID=generate_uid(), **STUDY | attributes)
    dataset.update(
        item(
            Rows=values.shape[-2], Columns=values.shape[-1], SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2"
        )
    )
    dataset.update(
        item(
            BitsAllocated=16, BitsStored=16, HighBit=15, PixelRepresentation=0, PixelData=values.astype("<u2").tobytes()
        )
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)


def write_dicom(path, start=0, sign=1, heads=1, windows=1, centre=None, upside_down=False):
    """Frames are stored in a shuffled order. `centre` is where the camera's axis lies in the patient."""
    angles = orbit(start, sign, heads)
    values, views = windowed(angles, windows).reshape(-1, ROWS, BINS), 36 // heads
    order = np.random.default_rng(0).permutation(len(values))
    window, head, view = (index[order] + 1 for index in np.indices((windows, heads, views)).reshape(3, -1))
    detectors = [
        item(
            StartAngle=f"{own[0] % 360:.2f}",
            RadialPosition=(150 + 50 * at + np.arange(views)).tolist(),
            CollimatorType="PARA",
        )
        for at, own in enumerate(angles)
    ]
    for detector, own in zip(detectors, np.radians(angles), strict=True):
        if centre is not None:
            cosines = np.array([[-np.cos(own[0]), np.sin(own[0]), 0], [0, 0, 1 if upside_down else -1]])
            detector.ImageOrientationPatient = cosines.round(6).ravel().tolist()
            detector.ImagePositionPatient = (
                (centre - np.array([(BINS - 1) * BIN_SIZE, (ROWS - 1) * ROW_SIZE]) @ cosines / 2).round(3).tolist()
            )
    technetium = item(CodeValue="72454006", CodingSchemeDesignator="SCT", CodeMeaning="^99m^Technetium")
    save(
        path,
        values[order, :: -1 if upside_down else 1],
        SOPClassUID="1.2.840.10008.5.1.4.1.1.20",
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        NumberOfFrames=len(values),
        PixelSpacing=[ROW_SIZE, BIN_SIZE],
        EnergyWindowVector=window.tolist(),
        DetectorVector=head.tolist(),
        RotationVector=[1] * len(values),
        AngularViewVector=view.tolist(),
        DetectorInformationSequence=detectors,
        RotationInformationSequence=[
            item(
                StartAngle=start,
                AngularStep=10,
                RotationDirection="CC" if sign > 0 else "CW",
                ScanArc=10 * views,
                NumberOfFramesInRotation=views,
                ActualFrameDuration=20000,
            )
        ],
        EnergyWindowInformationSequence=[
            item(EnergyWindowRangeSequence=[item(EnergyWindowLowerLimit=low, EnergyWindowUpperLimit=high)])
            for low, high in WINDOWS[:windows]
        ],
        RadiopharmaceuticalInformationSequence=[item(RadionuclideCodeSequence=[technetium])],
    )


def write_interfile(path, start=0, sign=1, heads=1, windows=1):
    """Big-endian, as Interfile 3.3 lays it out: its keys repeat for each window and head."""
    angles, path = orbit(start, sign, heads), Path(path)
    lines = [
        "!INTERFILE :=",
        f"!name of data file := {path.stem}.i33",
        "patient name := Müller",
        f"number of energy windows := {windows}",
    ]
    for window, (low, high) in enumerate(WINDOWS[:windows], 1):
        lines += [
            f"energy window lower level [{window}] := {low}",
            f"energy window upper level [{window}] := {high}",
            f"number of detector heads := {heads}",
        ]
        for head, own in enumerate(angles):
            lines += [
                f"!matrix size [1] := {BINS}",
                f"!matrix size [2] := {ROWS}",
                "!number format := unsigned integer",
                "!number of bytes per pixel := 2",
            ]
            lines += [
                f"scaling factor (mm/pixel) [1] := {BIN_SIZE}",
                f"scaling factor (mm/pixel) [2] := {ROW_SIZE}",
                f"!number of projections := {len(own)}",
            ]
            lines += [
                f"!extent of rotation := {10 * len(own)}",
                f"!direction of rotation := {'CCW' if sign > 0 else 'CW'}",
                f"start angle := {own[0]}",
            ]
            lines += ["radii := {" + ",".join(map(str, 150 + 50 * head + np.arange(len(own)))) + "}"]
    path.write_text("\n".join([*lines, "!END OF INTERFILE :=", ""]), encoding="utf-8")
    windowed(angles, windows).astype(">u2").tofile(path.with_suffix(".i33"))


def write_ct(folder, centre):
    """A water cylinder of radius 50 mm about `centre`, with a rod of 1000 HU 25 mm to its left. Slices run head to
    feet.
    """
    Path(folder).mkdir()
    x, y = np.meshgrid(np.arange(80) * 1.5 - 59.25, np.arange(60) * 2.0 - 59)
    hounsfield = np.select([np.hypot(x - 25, y) < 12, np.hypot(x, y) < 50], [1000, 0], -1000)
    for at in range(30):
        geometry = dict(
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
            PixelSpacing=[2, 1.5],
            ImagePositionPatient=np.add(centre, [-59.25, -59, 43.5 - 3 * at]).tolist(),
        )
        save(
            f"{folder}/{at}",
            hounsfield + 1024,
            SOPClassUID="1.2.840.10008.5.1.4.1.1.2",
            Modality="CT",
            SeriesInstanceUID="1.2.9",
            RescaleIntercept=-1024,
            RescaleSlope=1,
            **geometry,
        )
