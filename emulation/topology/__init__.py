"""The model of a network, and the files and generators that describe one. Start reading at model.py.

sources, decoding                    find a topology by name or path, and choose its reader
native, schema, yaml_file            our own YAML format
explicit, ospf_checks                check the explicit paths and the OSPF settings of a YAML file
graphml, gml, sndlib, edge_list      read other tools' formats
catalogue, generators                named networks from topohub, and generated ones
builder, attributes                  make a Topology from what those readers find
speeds, geography, xml_tree          helpers of the readers
graph, export, layout                a topology as a path graph, as a file, or as a map
"""
