"""An exported fit as a functional mock-up unit, in FMI 2.0, for model exchange and for co-simulation."""

import json
import re
import tempfile
import uuid
import zipfile
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import SubElement

import numpy as np

from .compilers import SUFFIXES, binaries
from .fitting import Fit
from .record import Record, filled
from .source_code import c_source, literal

_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def _in_xml(name: str) -> str:
    """Return a name with escapes for the characters that XML cannot hold in one."""
    return _NOT_IN_XML.sub(lambda found: f"\\u{ord(found[0]):04x}", name)


def _errors_in_words(output: Record) -> str:
    text = f"The fit is within {output['fit_error'] * output['scale']:.2g} of the reduced model."
    if output["worst_mesh_error"] is None:
        return f"{text} The mesh's error is not known."
    return f"{text} The mesh's error is typically {output['typical_mesh_error']:.2g}."


def _description(record: Record, identifier: str, guid: str, starts: list[float]) -> bytes:
    """Return modelDescription.xml."""
    root = ElementTree.Element("fmiModelDescription", fmiVersion="2.0", modelName=identifier, guid=guid)
    root.set("description", "The outputs of a steady flow. Trust them only while the Boolean output is true.")
    root.set("generationTool", f"xrom {record['xrom']}")
    root.set("numberOfEventIndicators", "0")
    for mode in ("ModelExchange", "CoSimulation"):
        element = SubElement(root, mode, modelIdentifier=identifier, canGetAndSetFMUstate="true")
        element.set("canNotUseMemoryManagementFunctions", "true")
        SubElement(SubElement(element, "SourceFiles"), "File", name=f"{identifier}.c")
    element.set("canHandleVariableCommunicationStepSize", "true")
    SubElement(root, "DefaultExperiment", startTime="0", stopTime="1")

    variables = SubElement(root, "ModelVariables")

    def add(name: str, reference: int, causality: str, description: str) -> ElementTree.Element:
        attributes = {"name": _in_xml(name), "valueReference": str(reference), "causality": causality}
        return SubElement(variables, "ScalarVariable", attributes, description=description)

    for parameter, start in zip(record["parameters"], starts, strict=True):
        # As min and max, the range would make some importers stop, or clip the input without a word.
        valid = f"Valid from {parameter['low']!r} to {parameter['high']!r}."
        SubElement(add(parameter["name"], len(variables), "input", valid), "Real", start=repr(start))
    for output in record["outputs"]:
        SubElement(add(output["name"], len(variables), "output", _errors_in_words(output)), "Real")
    flag = "valid"
    while flag in {variable.get("name") for variable in variables}:
        flag = f"xrom_{flag}"
    validity = add(flag, 0, "output", "Whether the inputs are where the export vouches for its outputs.")
    validity.set("variability", "discrete")
    SubElement(validity, "Boolean")

    structure = SubElement(root, "ModelStructure")
    for part in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, part)
        for index in range(len(starts), len(variables)):
            SubElement(unknowns, "Unknown", index=str(index + 1))
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))


def write_fmu(path: Path, name: str, fit: Fit, record: Record, starts: list[float]) -> list[str]:
    """Write the FMU of a fit, whose inputs begin at the `starts`. Return the platforms that it has binaries for."""
    identifier = "xrom_" + re.sub(r"\W", "_", name, flags=re.ASCII)[:60]
    model = c_source(fit, record)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, model)}}}"
    sources = {"model.c": model, f"{identifier}.c": filled("fmi.c", guid=guid, starts=literal(np.array(starts)))}
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, "ascii")
        libraries = binaries(Path(folder, f"{identifier}.c"))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", _description(record, identifier, guid, starts))
        archive.writestr("documentation/record.json", json.dumps(record, indent=2))
        for file, text in sources.items():
            archive.writestr(f"sources/{file}", text)
        for platform, library in libraries.items():
            archive.writestr(f"binaries/{platform}/{identifier}{SUFFIXES[platform]}", library)
    return list(libraries)
