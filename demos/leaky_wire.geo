// A plate with a round hole and a bent wire inside. To make the mesh anew:
//     gmsh -2 leaky_wire.geo
size = 0.33;
Mesh.MshFileVersion = 2.2;

Point(1) = {0, 0, 0, size};
Point(2) = {9, 0, 0, size};
Point(3) = {9, 6, 0, size};
Point(4) = {0, 6, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};

Point(5) = {6.8, 3.6, 0, size};  // the centre of the hole
Point(6) = {7.6, 3.6, 0, size / 2};
Point(7) = {6.0, 3.6, 0, size / 2};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 6};

Curve Loop(1) = {1, 2, 3, 4};
Curve Loop(2) = {5, 6};
Plane Surface(1) = {1, 2};

Point(8) = {1.2, 1.2, 0, size};
Point(9) = {2.6, 4.6, 0, size};
Point(10) = {4.6, 1.2, 0, size};
Line(7) = {8, 9};
Line(8) = {9, 10};
Curve{7, 8} In Surface{1};  // so that the wire runs along edges of the triangles

Physical Curve("rim", 1) = {1, 2, 3, 4};
Physical Curve("hole", 2) = {5, 6};
Physical Curve("wire", 3) = {7, 8};
Physical Surface("plate", 4) = {1};
