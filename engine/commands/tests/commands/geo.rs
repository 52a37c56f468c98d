use crate::harness::check;

#[test]
fn places_are_scores() {
    check(
        "
        geoadd g ch 13.361389 38.115556 P 15.087269 37.502669 C => 2
        log => ZADD g ch 3479099956230698 P 3479447370796909 C
        events => new g; zadd g
        geoadd g 13.361389 38.115556 P => 0
        log =>
        geoadd g 200 1 x => -ERR invalid longitude,latitude pair 200.000000,1.000000
        geopos g P x => [['13.36138933897018433' '38.11555639549629859'] *nil]
        geohash g P x => ['sqc8b49rny0' nil]
        geodist g P C => '166274.1516'
        geodist g P C mi => '103.3182'
    ",
    );
}

#[test]
fn searches_find_circles_and_boxes() {
    check(
        "
        geoadd g 13.361389 38.115556 P 15.087269 37.502669 C 17.24151 38.788135 corner
        georadius g 15 37 200 km withdist => [['P' '190.4424'] ['C' '56.4413']]
        georadius g 15 37 200 km count 1 => ['C']
        georadius g 15 37 200 km count 1 any => ['P']
        geosearch g fromlonlat 15 37 bybox 400 400 km desc => ['corner' 'P' 'C']
        georadiusbymember g P 0 m withhash => [['P' 3479099956230698]]
        geosearchstore out g frommember C byradius 1 m storedist => 1
        zscore out C => '0'
        georadiusbymember missing P 1 m store out => 0
        exists out => 0
        geosearch g frommember x byradius 1 m => -ERR could not decode requested zset member
        geosearch g frommember P byradius 1 m bybox 1 1 m => -ERR syntax error
    ",
    );
}

#[test]
fn searches_cross_the_antimeridian() {
    check(
        "
        geoadd g 179.5 36 west -179.5 36 east
        geosearch g fromlonlat -179 37 byradius 300 km asc => ['east' 'west']
    ",
    );
}
