<?xml version='1.0' encoding='UTF-8'?>
<!-- Scanned in 2009 -->
<a:alto xmlns:a="http://www.loc.gov/standards/alto/ns-v4#">
  <a:Description>
    <a:MeasurementUnit>pixel</a:MeasurementUnit>
  </a:Description>
  <a:Layout>
    <a:Page ID="p" PHYSICAL_IMG_NR="1">
      <a:PrintSpace>
        <a:TextBlock ID="b1">
          <a:TextLine ID="l1">
            <a:String ID="s1" HPOS="0" VPOS="10" WIDTH="50" HEIGHT="20" CONTENT='pessi' CC="9 0 0 0 0" WC="0.4"/>
            <a:SP HPOS="50" VPOS="10" WIDTH="10"/>
            <a:String ID="s2" HPOS="60" VPOS="8" WIDTH="30" HEIGHT="20" CONTENT="ma&#240;">
              <a:ALTERNATIVE>mað-</a:ALTERNATIVE>
              <a:Glyph ID="g1" CONTENT="m"/><a:Glyph ID="g2" CONTENT="a"/><a:Glyph ID="g3" CONTENT="ð"/>
            </a:String>
            <a:SP HPOS="90" VPOS="10" WIDTH="5"/>
            <a:String ID="s3" HPOS="95" VPOS="12" WIDTH="20" HEIGHT="20" CONTENT="ur"/>
            <a:String ID="s4" HPOS="115" VPOS="25" WIDTH="5" HEIGHT="8" CONTENT=","/>
            <a:SP HPOS="120" VPOS="10" WIDTH="10"/>
            <!-- smudged -->
            <a:String ID="s5" HPOS="130" VPOS="10" WIDTH="90" HEIGHT="20" CONTENT="tilReykja" SUBS_TYPE="HypPart1" SUBS_CONTENT="tilReykjavikur"/>
            <a:HYP CONTENT="&#173;"/>
          </a:TextLine>
          <a:TextLine ID="l2">
            <a:String ID="s6" HPOS="0" VPOS="40" WIDTH="50" HEIGHT="20" CONTENT="vikur" SUBS_TYPE="HypPart2" SUBS_CONTENT="tilReykjavikur"/>
            <a:SP HPOS="50" VPOS="40" WIDTH="10"/>
            <a:String ID="s7" HPOS="60" VPOS="40" WIDTH="40" HEIGHT="20" CONTENT="ígær">
              <a:Shape><a:Polygon POINTS="60,42 100,40 100,58 60,60"/></a:Shape>
            </a:String>
          </a:TextLine>
        </a:TextBlock>
      </a:PrintSpace>
    </a:Page>
  </a:Layout>
</a:alto>
