// A steel bracket in mm, which stands for a part from a CAD program. `gmsh bracket.geo -0` writes bracket.step.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 80, 60, 10};
Box(2) = {0, 0, 0, 10, 60, 80};
// The fillet of radius 6.
Box(3) = {10, 0, 10, 6, 60, 6};
Cylinder(4) = {16, 0, 16, 0, 60, 0, 6};
BooleanDifference(5) = { Volume{3}; Delete; }{ Volume{4}; Delete; };
BooleanUnion(6) = { Volume{1}; Delete; }{ Volume{2, 5}; Delete; };
// Four holes for bolts, and one for a pin.
Cylinder(7) = {35, 14, 0, 0, 0, 10, 4.5};
Cylinder(8) = {35, 46, 0, 0, 0, 10, 4.5};
Cylinder(9) = {65, 14, 0, 0, 0, 10, 4.5};
Cylinder(10) = {65, 46, 0, 0, 0, 10, 4.5};
Cylinder(11) = {0, 30, 60, 10, 0, 0, 10};
BooleanDifference(12) = { Volume{6}; Delete; }{ Volume{7:11}; Delete; };
Save "bracket.step";
